//! An application with no tokio runtime of its own opens providers by URL, and syncs.

use serde_json::{Value, json};
use synclane::{Replica, blocking};

use crate::support::{Site, eventually};

/// Runs `test` with the URL of a SQLite file, and then with that of a gateway.
fn with_each_url(test: impl Fn(&Site, &str)) {
    let site = Site::new();
    test(
        &site,
        &format!("sqlite:{}", site.path("server.db").display()),
    );
    let site = Site::new();
    let (_gateway, url) = site.listen("serve --no-auth");
    test(&site, &url);
}

#[test]
fn the_async_api_syncs_under_another_executor() {
    with_each_url(|site, url| {
        pollster::block_on(async {
            let provider = synclane::provider(url).await.unwrap();
            let live = Replica::open(site.path("a.db"), "w").await.unwrap();
            live.connect(provider.clone());
            let (notes, note) = (live.collection::<Value>("notes"), json!({"title": "Hi"}));
            let write = notes.put("n", &note).await.unwrap();
            assert!(write.settled().await.unwrap().is_confirmed());

            let other = Replica::open(site.path("b.db"), "w").await.unwrap();
            other.sync(&*provider).await.unwrap();
            let arrived = other.collection::<Value>("notes").get("n").await.unwrap();
            assert_eq!(arrived, Some(note));
        });
    });
}

#[test]
fn the_blocking_api_syncs_with_no_executor() {
    with_each_url(|site, url| {
        let provider = blocking::block_on(synclane::provider(url)).unwrap();
        let live = blocking::Replica::open(site.path("a.db"), "w").unwrap();
        live.connect(provider.clone());

        let other = blocking::Replica::open(site.path("b.db"), "w").unwrap();
        let note = json!({"title": "Hi"});
        other.collection::<Value>("notes").put("n", &note).unwrap();
        other.sync(&*provider).unwrap();
        let notes = live.collection::<Value>("notes");
        eventually("it arrives", || {
            notes.get("n").unwrap().as_ref() == Some(&note)
        });
    });
}
