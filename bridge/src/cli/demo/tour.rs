//! What the demo shows. It runs the very commands that it prints.

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::ensure;
use tokio::process::Command;

use super::persist;
use super::site::Site;

const BRIDGE: &str = "bridge@localhost/demo";

/// The command-line client, logged in as a user with the rights to read and to control.
struct Alice {
    program: PathBuf,
    environment: [(&'static str, String); 4],
}

impl Alice {
    /// No argument holds a space.
    async fn run(&self, arguments: &str) -> anyhow::Result<String> {
        let output = Command::new(&self.program)
            .arg("xmpp")
            .args(arguments.split(' '))
            .env_clear()
            .envs(self.environment.clone())
            .process_group(0)
            .kill_on_drop(true)
            .output()
            .await?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "`hibridge xmpp {arguments}` failed: {}",
            complaint.trim()
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// A device is there only once its first message has arrived, so a readout is tried again.
    async fn show_readout(&self, selection: &str) -> anyhow::Result<()> {
        let arguments = format!("read {BRIDGE} {selection}");
        show(
            &arguments,
            &persist(async || self.run(&arguments).await).await?,
        );
        Ok(())
    }
}

pub async fn give(site: &Site) -> anyhow::Result<()> {
    let alice = Alice {
        program: std::env::current_exe()?,
        environment: [
            ("XMPP_JID", "alice@localhost".into()),
            ("XMPP_PASSWORD", site.password.clone()),
            ("XMPP_SERVER", format!("127.0.0.1:{}", site.xmpp_port)),
            (
                "XMPP_CA_FILE",
                site.file("localhost.crt").display().to_string(),
            ),
        ],
    };

    title("A sensor publishes JSON over MQTT, and alice@localhost reads it over XMPP");
    alice
        .show_readout("--node living-room --category momentary")
        .await?;

    title("She switches a lamp: from XMPP to MQTT, and back once the lamp has obeyed");
    let lamp = "--node desk-lamp --field Lamp --field Power --category momentary";
    alice.show_readout(lamp).await?;
    let switch = format!("set {BRIDGE} --node desk-lamp Lamp=true");
    show(&switch, &alice.run(&switch).await?);
    alice.show_readout(lamp).await?;

    invite(site, &alice);
    Ok(())
}

fn invite(site: &Site, alice: &Alice) {
    let (url, token) = (site.url(), &site.token);
    let curl = format!("  curl -H 'Authorization: Bearer {token}' {url}/api/v1");
    title("Your turn, over REST");
    println!("{curl}/devices/living-room");
    println!("{curl}/devices/garden/history'?field=Temperature&points=24'");
    println!(
        "{curl}/devices/desk-lamp/control -H 'Content-Type: application/json' -d '{{\"Lamp\": false}}'"
    );
    println!("{curl}/events -N");

    title("The solar inverter is an XMPP device, which the bridge brings to REST");
    println!("{curl}/devices/solar");

    title("Over XMPP");
    let variables = alice
        .environment
        .iter()
        .map(|(name, value)| format!("{name}={}", quoted(value)));
    println!("  export {}", variables.collect::<Vec<_>>().join(" "));
    let program = quoted(&alice.program.display().to_string());
    println!("  {program} xmpp browse {BRIDGE}");
    println!("  {program} xmpp watch {BRIDGE} --node freezer");

    title("In the console");
    println!("  {url}/#token={token}");
    println!(
        "\nThe broker is on 127.0.0.1:{}. Edits to {} take effect at once.",
        site.mqtt_port,
        site.file("house.yaml").display()
    );
    println!("Ctrl-C stops everything and removes the folder.");
    title("Someone has left the freezer open. Alarms, as Alice gets them by PubSub:");
}

fn title(text: &str) {
    if std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none() {
        println!("\n\x1b[1m{text}\x1b[0m");
    } else {
        println!("\n{text}");
    }
}

fn show(arguments: &str, output: &str) {
    println!("  $ hibridge xmpp {arguments}");
    output.lines().for_each(|line| println!("    {line}"));
}

/// As one word of a shell.
fn quoted(text: &str) -> String {
    if text
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "@:/._-".contains(c))
    {
        text.to_owned()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
