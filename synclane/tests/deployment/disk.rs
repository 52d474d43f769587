//! Disks that refuse writes, by the limit that the system sets on the size of a file.

use crate::support::*;

const ROOM: u64 = 1 << 20;

/// Several times what there is room for.
fn bulk() -> Records {
    sample("bulk", 0..400, 10_000)
}

#[tokio::test]
async fn a_write_that_the_disk_refuses_is_a_clear_error_and_harms_no_other() {
    let site = Site::new();
    let server = site.serve().await;
    site.init("a.db", &server.url).await;
    let mut expected = sample("queued", 0..10, 10);
    site.run(&site.import_line("a.db", &expected)).await;

    let import = site.import_line("a.db", &bulk());
    let said = Process::fail(&mut site.command_with_room(ROOM, &import)).await;
    assert!(said.contains("disk"), "{said}");
    site.assert_whole("a.db");
    Process::succeed(&mut site.command_with_room(ROOM, "sync --db a.db")).await;
    assert_logged_once(&log(&client(&server.url)).await, &expected);

    site.run(&import).await;
    site.run("sync --db a.db").await;
    expected.extend(bulk());
    assert_logged_once(&log(&client(&server.url)).await, &expected);
}

#[tokio::test]
async fn a_pull_that_the_disk_refuses_is_a_clear_error_and_moves_no_cursor() {
    let site = Site::new();
    let server = site.serve().await;
    let gateway = client(&server.url);
    site.init("a.db", &server.url).await;
    let mut expected = sample("early", 0..10, 10);
    publish(&gateway, &expected).await;
    site.run("sync --db a.db").await;
    publish(&gateway, &bulk()).await;
    let queued = sample("queued", 0..10, 10);
    site.run(&site.import_line("a.db", &queued)).await;
    expected.extend(queued);

    let said = Process::fail(&mut site.command_with_room(ROOM, "sync --db a.db")).await;
    assert!(said.contains("disk"), "{said}");
    site.assert_whole("a.db");
    let replica = site.open("a.db").await;
    let status = replica.status().await.unwrap();
    assert_eq!((status.cursor.get(), status.failed), (10, 0));
    assert_same(&shown(&replica).await, &expected);

    site.run("sync --db a.db").await;
    expected.extend(bulk());
    assert_same(&shown(&replica).await, &expected);
    assert_logged_once(&log(&gateway).await, &expected);
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_running_device_carries_on_once_its_disk_has_room() {
    let site = Site::new();
    let server = site.serve().await;
    site.init("a.db", &server.url).await;
    let replica = site.open("a.db").await;
    let follow = Process::start(&mut site.command_with_room(ROOM, "sync --db a.db --follow"));
    status_when(&replica, synclane::Status::is_synced).await;

    publish(&client(&server.url), &bulk()).await;
    let status = status_when(&replica, |status| status.problem.is_some()).await;
    assert_eq!(status.problem.unwrap().kind, synclane::ErrorKind::Storage);

    follow.make_room().await;
    let is_well =
        |status: &synclane::Status| status.cursor.get() == 400 && status.problem.is_none();
    status_when(&replica, is_well).await;
    assert_same(&shown(&replica).await, &bulk());
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_gateway_whose_disk_refuses_writes_fails_no_entry() {
    let site = Site::new();
    let serve = format!("serve --backend {BACKEND} --no-auth");
    let server = Server::start(&mut site.command_with_room(ROOM, &serve)).await;
    let gateway = client(&server.url);
    let builder = site.builder("a.db").with_max_attempts(1);
    let replica = builder.open().await.unwrap();
    write_all(&replica, &bulk()).await;

    for _ in 0..2 {
        let error = replica.sync(&gateway).await.unwrap_err();
        assert_eq!(error.kind(), synclane::ErrorKind::Unavailable, "{error:#}");
    }
    assert_eq!(replica.status().await.unwrap().failed, 0);

    server.process.make_room().await;
    assert_eq!(server.health().await, 200);
    replica.sync(&gateway).await.unwrap();
    assert_logged_once(&log(&gateway).await, &bulk());
    site.assert_whole("server.db");
}
