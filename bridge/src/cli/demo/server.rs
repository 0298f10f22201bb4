//! Prosody and Mosquitto as child processes.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use super::site::Site;

/// Where packages put servers, and a plain user's PATH does not look.
const SERVER_FOLDERS: [&str; 3] = ["/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"];
const LOG_LINES_SHOWN: usize = 15;

pub struct Server {
    name: &'static str,
    port: u16,
    log: PathBuf,
    child: Child,
}

impl Server {
    pub fn prosody(site: &Site) -> anyhow::Result<Self> {
        let arguments = ["--config", "./prosody.cfg.lua", "-F"];
        Self::start(site, "prosody", &arguments, site.xmpp_port)
    }

    pub fn mosquitto(site: &Site) -> anyhow::Result<Self> {
        Self::start(site, "mosquitto", &["-c", "mosquitto.conf"], site.mqtt_port)
    }

    fn start(
        site: &Site,
        name: &'static str,
        arguments: &[&str],
        port: u16,
    ) -> anyhow::Result<Self> {
        let program = find(name).with_context(|| {
            format!("{name} is not installed. On Debian: sudo apt-get install prosody mosquitto")
        })?;
        // With setpriv the server ends with us, even if we are killed.
        let mut command = Command::new(&program);
        if let Some(setpriv) = find("setpriv") {
            command = Command::new(setpriv);
            command.args(["--pdeathsig", "KILL"]).arg(program);
        }
        let log = site.file(&format!("{name}.log"));
        let output = File::create(&log)?;
        let child = command
            .args(arguments)
            .current_dir(site.folder())
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output)
            // Ctrl-C must not reach it before the bridge has signed off.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()
            .with_context(|| format!("cannot start {name}"))?;
        Ok(Self {
            name,
            port,
            log,
            child,
        })
    }

    pub async fn listening(&mut self) -> anyhow::Result<()> {
        let address = (Ipv4Addr::LOCALHOST, self.port);
        while TcpStream::connect(address).await.is_err() {
            if let Ok(failure) =
                tokio::time::timeout(Duration::from_millis(25), self.failure()).await
            {
                return Err(failure);
            }
        }
        Ok(())
    }

    /// Resolves if the server ends by itself.
    pub async fn failure(&mut self) -> anyhow::Error {
        _ = self.child.wait().await;
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let lines: Vec<&str> = log.lines().collect();
        let last = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
        anyhow!(
            "{} has stopped. Its log ends:\n{}",
            self.name,
            last.join("\n")
        )
    }

    /// Its data is about to be removed, so it need save none.
    pub async fn stop(mut self) {
        _ = self.child.kill().await;
    }
}

fn find(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path)
        .chain(SERVER_FOLDERS.map(PathBuf::from))
        .filter_map(|folder| std::path::absolute(folder.join(name)).ok())
        .find(|file| file.is_file())
}
