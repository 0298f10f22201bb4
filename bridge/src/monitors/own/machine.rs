//! What Linux tells of the machine. A container's limits win over the host's size.

use std::path::{Path, PathBuf};
use std::time::Instant;

/// The file system that `/proc` and `/sys` are in.
pub struct Machine {
    root: PathBuf,
    /// When the container's processor time was last read, and its seconds.
    last_cpu: Option<(Instant, f64)>,
}

impl Machine {
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self {
            root: root.into(),
            last_cpu: None,
        }
    }

    /// The share of the volume that is in use or reserved, in per cent, as `df` has it.
    pub fn disk(folder: &Path) -> Option<f64> {
        let volume = rustix::fs::statvfs(folder).ok()?;
        let used = volume.f_blocks.saturating_sub(volume.f_bfree) as f64;
        percent(used, used + volume.f_bavail as f64)
    }

    /// The fullest of the machine and the control groups that we are in, in per cent. Cache does not count.
    pub fn memory(&self) -> Option<f64> {
        let machine = read(&self.root.join("proc/meminfo")).and_then(|text| {
            let total = entry(&text, "MemTotal:")?;
            percent(total - entry(&text, "MemAvailable:")?, total)
        });
        let group = |folder: &Path, [limit, usage, cache]: [&str; 3]| {
            let cache = read(&folder.join("memory.stat")).and_then(|text| entry(&text, cache));
            percent(
                number(&folder.join(usage))? - cache.unwrap_or(0.0),
                number(&folder.join(limit))?,
            )
        };
        let groups = self.groups("memory").into_iter().filter_map(|folder| {
            group(&folder, ["memory.max", "memory.current", "inactive_file"]).or_else(|| {
                group(
                    &folder,
                    [
                        "memory.limit_in_bytes",
                        "memory.usage_in_bytes",
                        "total_inactive_file",
                    ],
                )
            })
        });
        groups.chain(machine).reduce(f64::max)
    }

    /// In per cent: of a container's quota since the last call, or else the load average per core.
    pub fn load(&mut self, now: Instant) -> Option<f64> {
        let quotas = self
            .groups("cpu")
            .into_iter()
            .filter_map(|folder| Some((cpu_quota(&folder)?, folder)));
        let Some((cores, folder)) = quotas.min_by(|a, b| a.0.total_cmp(&b.0)) else {
            let average = read(&self.root.join("proc/loadavg"))?
                .split_whitespace()
                .next()?
                .parse()
                .ok()?;
            let is_core = |line: &&str| {
                line.strip_prefix("cpu")
                    .is_some_and(|rest| !rest.starts_with(' '))
            };
            return percent(
                average,
                read(&self.root.join("proc/stat"))?
                    .lines()
                    .filter(is_core)
                    .count() as f64,
            );
        };
        let unified = read(&folder.join("cpu.stat"))
            .and_then(|text| entry(&text, "usage_usec"))
            .map(|micros| micros / 1e6);
        let used = unified.or_else(|| Some(number(&folder.join("cpuacct.usage"))? / 1e9))?;
        let (then, before) = self.last_cpu.replace((now, used))?;
        percent(
            used - before,
            cores * now.duration_since(then).as_secs_f64(),
        )
    }

    /// The hottest of the processor's sensors, in °C.
    pub fn cpu_temperature(&self) -> Option<f64> {
        const NAMES: [&str; 6] = ["cpu", "soc", "x86_pkg", "coretemp", "k10temp", "zenpower"];
        let sensors = |class: &str, name: &'static str, value: &'static str| {
            let folders = std::fs::read_dir(self.root.join("sys/class").join(class))
                .into_iter()
                .flatten()
                .flatten();
            folders.filter_map(move |folder| {
                let name = read(&folder.path().join(name))?.to_lowercase();
                NAMES
                    .iter()
                    .any(|known| name.contains(known))
                    .then(|| number(&folder.path().join(value)))?
            })
        };
        let millidegrees =
            sensors("thermal", "type", "temp").chain(sensors("hwmon", "name", "temp1_input"));
        Some(millidegrees.reduce(f64::max)? / 1000.0)
    }

    /// The folders of our control group and those above it, in versions 1 and 2.
    fn groups(&self, controller: &str) -> Vec<PathBuf> {
        let mount = self.root.join("sys/fs/cgroup");
        let mut folders = Vec::new();
        for line in read(&self.root.join("proc/self/cgroup"))
            .unwrap_or_default()
            .lines()
        {
            let mut parts = line.splitn(3, ':').skip(1);
            let (Some(controllers), Some(path)) = (parts.next(), parts.next()) else {
                continue;
            };
            let base = match controllers {
                "" => mount.clone(),
                _ if controllers.split(',').any(|name| name == controller) => {
                    mount.join(controller)
                }
                _ => continue,
            };
            folders.extend(
                Path::new(path.trim_start_matches('/'))
                    .ancestors()
                    .map(|group| base.join(group)),
            );
        }
        folders
    }
}

/// How many cores' worth of time a control group may use, if it is limited.
fn cpu_quota(folder: &Path) -> Option<f64> {
    let (quota, period): (f64, f64) = match read(&folder.join("cpu.max")) {
        Some(text) => {
            let (quota, period) = text.trim().split_once(' ')?;
            (quota.parse().ok()?, period.parse().ok()?)
        }
        None => (
            number(&folder.join("cpu.cfs_quota_us"))?,
            number(&folder.join("cpu.cfs_period_us"))?,
        ),
    };
    (quota > 0.0 && period > 0.0).then_some(quota / period)
}

pub fn percent(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole * 100.0)
}

fn read(path: &Path) -> Option<String> {
    std::fs::read_to_string(path).ok()
}

fn number(path: &Path) -> Option<f64> {
    read(path)?.trim().parse().ok()
}

/// The number after `key` in a file of such lines.
fn entry(text: &str, key: &str) -> Option<f64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        words
            .next()
            .filter(|word| *word == key)
            .and(words.next())?
            .parse()
            .ok()
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn machine(files: &[(&str, &str)]) -> (tempfile::TempDir, Machine) {
        let root = tempfile::tempdir().unwrap();
        let host = [
            ("proc/meminfo", "MemTotal: 1000 kB\nMemAvailable: 750 kB\n"),
            ("proc/loadavg", "3.00 1.00 0.50 1/100 5\n"),
            ("proc/stat", "cpu  1 2\ncpu0 1 2\ncpu1 1 2\nintr 5\n"),
        ];
        for (name, text) in host.iter().chain(files) {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        let machine = Machine::new(root.path());
        (root, machine)
    }

    #[test]
    fn without_limits_the_host_counts() {
        let (_root, mut machine) = machine(&[
            ("proc/self/cgroup", "0::/\n"),
            ("sys/fs/cgroup/memory.max", "max\n"),
            ("sys/fs/cgroup/memory.current", "900\n"),
            ("sys/fs/cgroup/cpu.max", "max 100000\n"),
        ]);
        assert_eq!(machine.memory(), Some(25.0));
        assert_eq!(machine.load(Instant::now()), Some(150.0));
        assert_eq!(machine.cpu_temperature(), None);
    }

    #[test]
    fn the_limits_of_an_enclosing_group_count() {
        let (root, mut machine) = machine(&[
            ("proc/self/cgroup", "0::/pod/bridge\n"),
            ("sys/fs/cgroup/pod/memory.max", "200\n"),
            ("sys/fs/cgroup/pod/memory.current", "190\n"),
            (
                "sys/fs/cgroup/pod/memory.stat",
                "anon 100\ninactive_file 40\n",
            ),
            ("sys/fs/cgroup/pod/cpu.max", "50000 100000\n"),
            ("sys/fs/cgroup/pod/cpu.stat", "usage_usec 1000000\n"),
        ]);
        assert_eq!(machine.memory(), Some(75.0));
        let start = Instant::now();
        assert_eq!(machine.load(start), None);
        std::fs::write(
            root.path().join("sys/fs/cgroup/pod/cpu.stat"),
            "usage_usec 5000000\n",
        )
        .unwrap();
        assert_eq!(machine.load(start + Duration::from_secs(10)), Some(80.0));
    }

    #[test]
    fn a_version_1_container_sees_its_group_at_the_mount() {
        let (_root, machine) = machine(&[
            (
                "proc/self/cgroup",
                "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n",
            ),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "100\n"),
            ("sys/fs/cgroup/memory/memory.usage_in_bytes", "50\n"),
        ]);
        assert_eq!(machine.memory(), Some(50.0));
    }

    #[test]
    fn only_the_processors_sensors_count() {
        let (_root, machine) = machine(&[
            ("sys/class/thermal/thermal_zone0/type", "cpu-thermal\n"),
            ("sys/class/thermal/thermal_zone0/temp", "61500\n"),
            ("sys/class/hwmon/hwmon0/name", "nvme\n"),
            ("sys/class/hwmon/hwmon0/temp1_input", "90000\n"),
        ]);
        assert_eq!(machine.cpu_temperature(), Some(61.5));
    }
}
