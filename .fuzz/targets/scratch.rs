//! A hub on an empty store, for the targets that need no whole bridge.

use hibridge::health::Health;
use hibridge::hub::Hub;
use hibridge::store::Store;
use hibridge_interfaces::Catalogue;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

pub struct Scratch {
    pub hub: Hub,
    #[allow(dead_code, reason = "one target only keeps it alive")]
    pub runtime: Runtime,
    _folder: TempDir,
}

impl Scratch {
    pub fn open() -> Self {
        let runtime = Builder::new_current_thread().enable_time().build().unwrap();
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), &Default::default()).unwrap();
        let (catalogue, link) = (Catalogue::standard(), Health::default().link("store"));
        let open = async { Hub::open(store, catalogue.into(), &Default::default(), link) };
        Self {
            hub: runtime.block_on(open).unwrap(),
            runtime,
            _folder: folder,
        }
    }
}
