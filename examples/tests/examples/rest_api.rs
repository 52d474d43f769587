use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::Command;
use tokio::time::timeout;

use crate::cluster::Cluster;
use crate::{DEADLINE, output};

#[tokio::test]
async fn what_a_rest_handler_writes_appears_live_on_a_device() {
    let postgres = Cluster::new();
    let mut example = Command::new(env!("CARGO_BIN_EXE_rest-api"))
        .arg(postgres.url())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(example.stdout.take().unwrap()).lines();
    let mut after = async |mark: &str| loop {
        let line = timeout(DEADLINE, lines.next_line()).await.unwrap().unwrap();
        if let Some((_, rest)) = line.expect("the example ended").split_once(mark) {
            break rest.to_owned();
        }
    };
    let url = after("http://").await;
    let (server, _) = url.split_once('/').unwrap();
    assert_eq!(after("The device has ").await, "[]");

    send(server, "PUT /orgs/other/pages/p1", r#"{"title":"Theirs"}"#).await;
    for (request, body, shown) in [
        ("PUT /orgs/acme/pages/p1", r#"{"title":"A"}"#, r#"["A"]"#),
        ("PUT /orgs/acme/pages/p1", r#"{"title":"B"}"#, r#"["B"]"#),
        ("DELETE /orgs/acme/pages/p1", "", "[]"),
    ] {
        send(server, request, body).await;
        assert_eq!(after("The device has ").await, shown);
    }

    // Ctrl-C leaves no replication slot behind.
    let pool = sqlx::PgPool::connect(&postgres.url()).await.unwrap();
    let slots = async || -> i64 {
        let count = sqlx::query_scalar("SELECT count(*) FROM pg_replication_slots");
        count.fetch_one(&pool).await.unwrap()
    };
    assert_eq!(slots().await, 1);
    let interrupt = format!("kill -INT {}", example.id().unwrap());
    output(Command::new("sh").args(["-c", &interrupt])).await;
    let ended = timeout(DEADLINE, example.wait()).await.unwrap().unwrap();
    assert!(ended.success());
    assert_eq!(slots().await, 0);
}

async fn send(server: &str, request: &str, body: &str) {
    let length = body.len();
    let text = format!(
        "{request} HTTP/1.1\r\nhost: {server}\r\nconnection: close\r\n\
         content-type: application/json\r\ncontent-length: {length}\r\n\r\n{body}"
    );
    let mut stream = TcpStream::connect(server).await.expect("a connection");
    stream.write_all(text.as_bytes()).await.expect("a request");
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.expect("an answer");
    assert!(answer.starts_with("HTTP/1.1 204"), "{answer}");
}
