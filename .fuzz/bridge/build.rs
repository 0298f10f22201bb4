//! Copies the bridge's sources with every module and free function made public, and each line where it was.
//! `Cargo.toml` is a link to the bridge's, so the dependencies are the same too.

use std::path::Path;
use std::{env, fs, io};

const SOURCES: &str = "../../bridge/src";

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed={SOURCES}");
    let output = env::var("OUT_DIR").map_err(io::Error::other)?;
    copy(SOURCES.as_ref(), &Path::new(&output).join("src"))
}

fn copy(from: &Path, to: &Path) -> io::Result<()> {
    if from.is_dir() {
        if to.exists() {
            fs::remove_dir_all(to)?;
        }
        fs::create_dir(to)?;
        for entry in from.read_dir()? {
            let name = entry?.file_name();
            copy(&from.join(&name), &to.join(&name))?;
        }
        Ok(())
    } else if from.extension().is_some_and(|it| it == "rs") {
        let source = fs::read_to_string(from)?
            .replace("\nmod ", "\npub mod ")
            .replace("\nfn ", "\npub fn ")
            .replace("\nasync fn ", "\npub async fn ")
            .replace("pub(super) ", "pub ")
            .replace("pub(crate) ", "pub ")
            // `include!` takes no comment of this kind.
            .replace("//!", "//");
        fs::write(to, source)
    } else {
        fs::copy(from, to).map(drop)
    }
}
