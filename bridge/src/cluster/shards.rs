//! Which group of replicas keeps which device.

use serde::Deserialize;
use wildmatch::WildMatch;

use super::settings::Name;

const MAX_SHARDS: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenShard {
    name: Name,
    #[serde(default)]
    devices: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Shards {
    all: Vec<Shard>,
    own: usize,
}

#[derive(Clone, Debug)]
struct Shard {
    name: Name,
    /// A shard with none shares the devices that no glob names.
    globs: Vec<WildMatch>,
}

impl Shards {
    pub(super) fn new(own: Option<Name>, written: Vec<WrittenShard>) -> Result<Self, String> {
        let globs = |shard: &WrittenShard| {
            shard
                .devices
                .iter()
                .map(|glob| WildMatch::new(glob))
                .collect()
        };
        let all: Vec<_> = written
            .iter()
            .map(|shard| Shard {
                name: shard.name.clone(),
                globs: globs(shard),
            })
            .collect();
        if all.is_empty() && own.is_none() {
            return Ok(Self {
                all: vec![Shard {
                    name: Name("main".into()),
                    globs: Vec::new(),
                }],
                own: 0,
            });
        }
        let own = all
            .iter()
            .position(|shard| Some(&shard.name) == own.as_ref())
            .ok_or("`shard` must name one of `shards`")?;
        if all.len() > MAX_SHARDS {
            return Err(format!("there can be {MAX_SHARDS} shards at most"));
        }
        if let Some((_, twice)) = all
            .iter()
            .enumerate()
            .find(|(index, shard)| all[..*index].iter().any(|other| other.name == shard.name))
        {
            return Err(format!("there are two shards named {}", twice.name));
        }
        if all.iter().all(|shard| !shard.globs.is_empty()) {
            return Err(
                "one shard at least must have no `devices`, to keep the devices that no glob names"
                    .into(),
            );
        }
        Ok(Self { all, own })
    }

    pub fn own(&self) -> &Name {
        &self.all[self.own].name
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.all.iter().map(|shard| &shard.name)
    }

    pub fn others(&self) -> impl Iterator<Item = &Name> {
        self.names().filter(|name| *name != self.own())
    }

    pub fn is_split(&self) -> bool {
        self.all.len() > 1
    }

    /// The first shard does what the whole cluster does once, such as connecting as a component.
    pub fn is_first(&self) -> bool {
        self.own == 0
    }

    pub fn keeps(&self, device: &str) -> bool {
        !self.is_split() || self.of(device) == self.own()
    }

    /// Stored data depends on this rule, so it can never change.
    pub fn of(&self, device: &str) -> &Name {
        // A device is with its child nodes: a glob covers `<id>/<part>` too, and the hash sees the id up to its first slash.
        let mut lineage = device
            .match_indices('/')
            .map(|(slash, _)| &device[..slash])
            .chain([device]);
        let root = lineage.clone().next().unwrap_or(device);
        let named = lineage.find_map(|id| {
            self.all
                .iter()
                .find(|shard| shard.globs.iter().any(|glob| glob.matches(id)))
        });
        // Rendezvous hashing: a new shard takes devices from the others, and moves none between them.
        let spread = || {
            self.all
                .iter()
                .filter(|shard| shard.globs.is_empty())
                .max_by_key(|shard| weight(&shard.name, root))
        };
        named
            .or_else(spread)
            .map_or(self.own(), |shard| &shard.name)
    }
}

fn weight(shard: &Name, root: &str) -> u64 {
    // A CRC is linear, so the two are mixed by the finalizer of SplitMix64.
    let mut bits = u64::from(crc32fast::hash(shard.as_str().as_bytes())) << 32
        | u64::from(crc32fast::hash(root.as_bytes()));
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}
