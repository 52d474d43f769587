//! Many streams on one feed.

use synclane_core::*;

use crate::support::*;

/// A stream that has had its first page and waits for the feed.
async fn waiting(server: &Server, query: &str) -> Events {
    let mut events = Events::direct(server, query).await;
    events.page().await;
    events.settle().await;
    events
}

#[tokio::test]
async fn one_change_to_five_thousand_streams_is_read_once_and_encoded_once() {
    let server = Server::open().await;
    let router = server.gateway.router();
    let mut streams = Vec::new();
    for index in 0..5000 {
        let query = format!("cursor=0&tables=notes,t{index}");
        let mut events = Events::through(router.clone(), &query).await;
        events.page().await;
        events.settle().await;
        streams.push(events);
    }
    let (pulls, encodings) = (
        server.backend.pulls(),
        server.metric("stream_encodings_total").await,
    );

    server.backend.write("a").await;
    for events in &mut streams {
        assert_eq!(keys(&events.page().await), ["a"]);
    }
    assert_eq!(server.backend.pulls() - pulls, 1);
    assert_eq!(
        server.metric("stream_encodings_total").await - encodings,
        1.0
    );

    drop(streams);
    until(async || server.backend.heads.watched().is_empty()).await;
    assert_eq!(server.metric("open_streams").await, 0.0);
}

#[tokio::test]
async fn a_reader_that_stalls_holds_up_nobody_and_later_rejoins_the_feed() {
    let server = Server::open().await;
    let mut slow = waiting(&server, "cursor=0").await;
    let mut quick = waiting(&server, "cursor=0").await;
    let pulls = server.backend.pulls();
    for key in 0..8 {
        server
            .backend
            .push(batch([put_of(&key.to_string(), 400_000)]))
            .await
            .unwrap();
        assert_eq!(keys(&quick.page().await), [key.to_string()]);
    }
    assert_eq!(server.backend.pulls() - pulls, 8);

    // Nothing was kept for it, so it reads for itself.
    assert_eq!(slow.page().await.changes.len(), 8);
    assert_eq!(server.backend.pulls() - pulls, 9);
    server.backend.write("last").await;
    assert_eq!(keys(&slow.page().await), ["last"]);
    assert_eq!(server.backend.pulls() - pulls, 10);
}

#[tokio::test]
async fn a_stream_joins_the_feed_although_the_head_is_always_past_it() {
    let server = Server::open().await;
    let backend = &server.backend;
    let mut first = waiting(&server, "cursor=0").await;
    backend.memory.push(batch([put("1")])).await.unwrap();
    let mut late = Events::direct(&server, "cursor=0&tables=notes").await;
    assert_eq!(keys(&late.page().await), ["1"]);
    backend.write("2").await;
    assert_eq!(keys(&first.page().await), ["1", "2"]);

    backend.memory.push(batch([put("3")])).await.unwrap();
    assert_eq!(keys(&late.page().await), ["2"]);
    let pulls = backend.pulls();
    backend.write("4").await;
    assert_eq!(keys(&late.page().await), ["3", "4"]);
    assert_eq!(backend.pulls() - pulls, 1);
}

#[tokio::test]
async fn a_restore_ends_the_streams_that_it_undid_and_no_others() {
    let server = Server::open().await;
    let backend = &server.backend;
    backend.write("kept").await;
    let backup = backend.memory.backup();
    let mut undone = waiting(&server, "cursor=1").await;
    backend.write("lost").await;
    assert_eq!(keys(&undone.page().await), ["lost"]);

    // The feed hears nothing of this, and still holds the lost page.
    backend.memory.restore(backup);
    let before = waiting(&server, "cursor=1").await;
    backend.memory.push(batch([put("new")])).await.unwrap();
    let mut after = waiting(&server, "cursor=2").await;

    backend.write("newer").await;
    assert_eq!(undone.error().await["errorKind"], "history_diverged");
    assert_eq!(keys(&{ before }.page().await), ["new", "newer"]);
    assert_eq!(keys(&after.page().await), ["newer"]);
}

#[tokio::test]
async fn a_stream_ahead_of_the_feed_is_not_carried_into_another_history() {
    let server = Server::open().await;
    let backend = &server.backend;
    let backup = backend.memory.backup();
    let mut behind = waiting(&server, "cursor=0").await;
    backend.memory.push(batch([put("lost")])).await.unwrap();
    let ahead = waiting(&server, "cursor=0").await;

    backend.memory.restore(backup);
    for key in ["new", "newer"] {
        backend.write(key).await;
        assert_eq!(keys(&behind.page().await), [key]);
    }
    assert_eq!(ahead.error().await["errorKind"], "history_diverged");
}

#[tokio::test]
async fn streams_of_any_filter_and_pace_get_what_a_pull_gets() {
    const WRITES: u64 = 120;
    let seed = std::env::var("SYNCLANE_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SYNCLANE_SEED={seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let server = Server::open().await;
    let mut readers = Vec::new();
    for step in 0..WRITES {
        let mut op = put(&step.to_string()).with_project(["p", "q"][random.usize(..2)]);
        op.table = ["a", "b", "c"][random.usize(..3)].into();
        server.backend.push(batch([op])).await.unwrap();
        if random.bool() {
            tokio::task::yield_now().await;
        }
        if step % 6 == 0 {
            let (cursor, limit) = (random.u64(..=step), [1, 3, 1000][random.usize(..3)]);
            let mut request = from(cursor).with_limit(limit);
            let mut query = format!("cursor={cursor}&limit={limit}");
            if random.bool() {
                request = request.with_tables(["a", "b"]);
                query += "&tables=a&tables=b";
            }
            if random.bool() {
                request.scope.project = Some("p".into());
                query += "&projectId=p";
            }
            let events = Events::direct(&server, &query).await;
            readers.push((request.clone(), request, events, Vec::new()));
        }
        for (_, position, events, seen) in &mut readers {
            let head = Version::new(step + 1);
            let is_last = step + 1 == WRITES;
            while position.cursor < head && (is_last || random.bool()) {
                let page = events.page().await;
                assert!(page.changes.len() <= position.limit);
                position.advance(&page);
                // The checkpoint must be one that the provider takes back.
                server.backend.memory.pull(position.clone()).await.unwrap();
                seen.extend(page.changes);
            }
        }
    }
    for (start, _, _, seen) in readers {
        let pulled = server.backend.memory.pull(start.with_limit(1000)).await;
        assert_eq!(seen, pulled.unwrap().changes);
    }
}
