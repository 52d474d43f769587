//! Tables that never leave the device.

use serde_json::{Value, json};
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

fn schema(is_local: bool) -> Schema {
    let pins = Table::new().with_local(is_local).with_search(["note"]);
    Schema::new()
        .with_table("notes", Table::new())
        .with_table("pins", pins)
}

#[tokio::test]
async fn local_records_join_with_synced_ones_and_outlast_all_that_sync_does() {
    let world = World::with_schema(schema(true));
    let replica = world.device("a").await;
    let (notes, pins) = (
        replica.collection::<Value>("notes"),
        replica.collection::<Value>("pins"),
    );
    let sql = "SELECT notes.payload ->> 'title' FROM notes JOIN pins USING (key)";
    let mut pinned = replica.query(sql).watch::<String>();
    assert!(pinned.next().await.unwrap().unwrap().is_empty());

    for commits in [false, true] {
        let mut tx = replica.transaction().await.unwrap();
        tx.put(&notes, "n", &json!({"title": "Hi"})).await.unwrap();
        tx.put(&pins, "n", &json!({"note": "first"})).await.unwrap();
        tx.update(&pins, "n", |pin| pin["note"] = "secret".into())
            .await
            .unwrap();
        match commits {
            true => drop(tx.commit().await.unwrap()),
            false => drop(tx),
        }
        assert_eq!(pins.get("n").await.unwrap().is_some(), commits);
    }
    assert_eq!(soon(pinned.next()).await.unwrap().unwrap(), ["Hi"]);
    assert_eq!(replica.status().await.unwrap().pending, 1);

    world.sync([&replica]).await;
    replica.repair(&world.server).await.unwrap();
    replica
        .set_filter(Filter::all().with_tables(["notes"]))
        .await
        .unwrap();
    world.sync([&replica]).await;
    assert_eq!(Vec::from_iter(world.state().await.into_keys()), ["notes/n"]);
    assert_eq!(replica.verify(&world.server).await.unwrap().differing, 0);
    assert_eq!(pins.search("secret", 5).await.unwrap().len(), 1);

    let delete = pins.delete("n").await.unwrap();
    assert!(soon(delete.settled()).await.unwrap().is_confirmed());
    assert!(soon(pinned.next()).await.unwrap().unwrap().is_empty());
}

#[tokio::test]
async fn a_table_with_records_does_not_change_between_local_and_synced() {
    for is_local in [true, false] {
        let world = World::with_schema(schema(is_local));
        let replica = world.device("a").await;
        replica
            .collection("pins")
            .put("p", &json!({}))
            .await
            .unwrap();
        replica.close().await.unwrap();
        let error = world
            .builder("a")
            .with_schema(schema(!is_local))
            .open()
            .await
            .unwrap_err();
        assert!(error.to_string().contains("use a new table"), "{error}");
        assert_eq!(keys(&world.device("a").await).await, ["pins/p"]);
    }
}

#[tokio::test]
async fn devices_that_disagree_on_a_table_do_not_mix_their_records() {
    let world = World::with_schema(schema(false));
    let syncing = world.device("syncing").await;
    let local = world
        .builder("local")
        .with_schema(schema(true))
        .open()
        .await
        .unwrap();
    for (device, note) in [(&syncing, "shared"), (&local, "mine")] {
        device
            .collection("pins")
            .put("p", &json!({ "note": note }))
            .await
            .unwrap();
    }
    world.sync([&syncing, &local]).await;
    local.repair(&world.server).await.unwrap();
    assert_eq!(state(&local).await["pins/p"]["note"], "mine");
    assert_eq!(world.state().await["pins/p"]["note"], "shared");

    local.collection::<Value>("pins").delete("p").await.unwrap();
    local.close().await.unwrap();
    let synced = world.device("local").await;
    world.sync([&synced]).await;
    assert_eq!(state(&synced).await, world.state().await);
}
