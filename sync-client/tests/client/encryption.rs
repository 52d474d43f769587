//! Encryption at rest.

use serde_json::json;
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

fn files_with_plaintext(world: &World) -> Vec<String> {
    let files = std::fs::read_dir(world.dir.path())
        .unwrap()
        .map(|file| file.unwrap().path());
    let is_plain = |bytes: &[u8]| {
        ["confidential", "sync$"]
            .iter()
            .any(|word| String::from_utf8_lossy(bytes).contains(word))
    };
    let plain = files.filter(|path| is_plain(&std::fs::read(path).unwrap()));
    plain
        .map(|path| path.file_name().unwrap().to_string_lossy().into())
        .collect()
}

async fn write_secrets(world: &World, replica: &Replica) {
    notes(replica)
        .put("confidential key", &json!({"confidential": 1}))
        .await
        .unwrap();
    world.sync([replica]).await;
    notes(replica)
        .put("n", &json!({"text": "confidential and queued"}))
        .await
        .unwrap();
}

#[tokio::test]
async fn no_file_has_plaintext() {
    let world = World::new();
    let a = world
        .builder("a")
        .with_key(EncryptionKey::from_bytes([7; 32]))
        .open()
        .await
        .unwrap();
    write_secrets(&world, &a).await;
    assert!(a.verify(&world.server).await.unwrap().is_sound());
    assert!(world.path("a-wal").exists() && files_with_plaintext(&world).is_empty());
    a.close().await.unwrap();
    assert!(files_with_plaintext(&world).is_empty());

    let plain = world.device("plain").await;
    write_secrets(&world, &plain).await;
    plain.close().await.unwrap();
    assert_eq!(
        files_with_plaintext(&world),
        ["plain"],
        "the search does find plaintext"
    );
}

#[tokio::test]
async fn a_wrong_key_harms_nothing_and_the_key_can_be_changed() {
    let world = World::new();
    let (old, new) = (
        EncryptionKey::from_passphrase("it's 'quoted'").unwrap(),
        EncryptionKey::from_bytes([9; 32]),
    );
    let open = async |key: &EncryptionKey| world.builder("a").with_key(key.clone()).open().await;
    let change = async |old: &EncryptionKey| {
        Replica::change_key(world.path("a"), old.clone(), new.clone()).await
    };
    let a = open(&old).await.unwrap();
    write_secrets(&world, &a).await;
    assert_eq!(
        change(&old).await.unwrap_err().kind(),
        ErrorKind::Storage,
        "it is still open"
    );
    a.close().await.unwrap();

    let before = std::fs::read(world.path("a")).unwrap();
    assert_eq!(open(&new).await.unwrap_err().kind(), ErrorKind::WrongKey);
    assert_eq!(
        world.builder("a").open().await.unwrap_err().kind(),
        ErrorKind::WrongKey
    );
    assert_eq!(change(&new).await.unwrap_err().kind(), ErrorKind::WrongKey);
    assert!(std::fs::read(world.path("a")).unwrap() == before);

    change(&old).await.unwrap();
    assert_eq!(open(&old).await.unwrap_err().kind(), ErrorKind::WrongKey);
    assert!(files_with_plaintext(&world).is_empty());
    world.sync([&open(&new).await.unwrap()]).await;
    assert_eq!(world.state().await.len(), 2);
}
