//! The demo's folder: its ports, secrets and config files.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use tempfile::TempDir;

const USUAL_HTTP_PORT: u16 = 8080;
const ACCOUNTS: [&str; 3] = ["alice", "bridge", "meter"];
const FILES: [(&str, &str); 4] = [
    ("bridge.yaml", include_str!("files/bridge.yaml")),
    ("house.yaml", include_str!("files/house.yaml")),
    ("mosquitto.conf", include_str!("files/mosquitto.conf")),
    ("prosody.cfg.lua", include_str!("files/prosody.cfg.lua")),
];

/// Dropping it removes the folder.
pub struct Site {
    folder: TempDir,
    pub http_port: u16,
    pub mqtt_port: u16,
    pub xmpp_port: u16,
    pub token: String,
    /// Of every XMPP account.
    pub password: String,
}

impl Site {
    pub fn create(http_port: Option<u16>) -> anyhow::Result<Self> {
        let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
        // All three are held at once, so that they differ.
        let http = match http_port {
            Some(port) => bind(port).with_context(|| format!("cannot listen on port {port}"))?,
            None => bind(USUAL_HTTP_PORT).or_else(|_| bind(0))?,
        };
        let (mqtt, xmpp) = (bind(0)?, bind(0)?);
        let site = Self {
            folder: tempfile::Builder::new()
                .prefix("hibridge-demo-")
                .permissions(fs::Permissions::from_mode(0o700))
                .tempdir()
                .context("cannot make a temporary folder")?,
            http_port: http.local_addr()?.port(),
            mqtt_port: mqtt.local_addr()?.port(),
            xmpp_port: xmpp.local_addr()?.port(),
            token: secret()?,
            password: secret()?,
        };
        site.write_files()
            .with_context(|| format!("cannot write to {}", site.folder().display()))?;
        Ok(site)
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.http_port)
    }

    fn write_files(&self) -> anyhow::Result<()> {
        for (name, template) in FILES {
            let text = template
                .replace("@HTTP_PORT@", &self.http_port.to_string())
                .replace("@MQTT_PORT@", &self.mqtt_port.to_string())
                .replace("@XMPP_PORT@", &self.xmpp_port.to_string())
                .replace("@TOKEN@", &self.token)
                .replace("@PASSWORD@", &self.password);
            fs::write(self.file(name), text)?;
        }
        let made = rcgen::generate_simple_self_signed(["localhost".to_owned()])?;
        fs::write(self.file("localhost.crt"), made.cert.pem())?;
        fs::write(self.file("localhost.key"), made.signing_key.serialize_pem())?;

        // Prosody's own storage format. It hashes a plain password at the first login.
        let accounts = self.file("localhost/accounts");
        fs::create_dir_all(&accounts)?;
        let account = format!("return {{ password = \"{}\" }}\n", self.password);
        for name in ACCOUNTS {
            fs::write(accounts.join(format!("{name}.dat")), &account)?;
        }
        Ok(())
    }
}

fn secret() -> anyhow::Result<String> {
    let random = ring::rand::generate(&ring::rand::SystemRandom::new())
        .map_err(|_| anyhow!("the system gives no random numbers"))?;
    Ok(format!("{:016x}", u64::from_le_bytes(random.expose())))
}
