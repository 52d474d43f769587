//! Connecting, and creating the tables.

use futures_util::future::join_all;
use serde_json::json;
use synclane_core::*;
use synclane_postgres::PostgresProvider;
use url::Url;

use crate::support::*;

#[tokio::test]
async fn processes_that_start_at_once_migrate_once() {
    let db = Database::new().await;
    let providers = join_all((0..8).map(|_| db.provider(""))).await;
    for (index, provider) in providers.iter().enumerate() {
        apply(provider, vec![put("t", &index.to_string(), json!({}), 1)]).await;
    }
    assert_eq!(log(&providers[0]).await.len(), 8);
    assert_eq!(
        db.value("SELECT array_agg(version ORDER BY version) FROM synclane.format")
            .await,
        "{1,2}"
    );
}

#[tokio::test]
async fn postgres_schemas_keep_providers_apart_and_nothing_else_is_touched() {
    let db = Database::new().await;
    let connect = |name: &str| builder("").with_postgres_schema(name).connect(&db.url);
    let (one, other) = (
        connect("select").await.unwrap(),
        connect("other").await.unwrap(),
    );
    apply(&one, vec![put("t", "a", json!({}), 1)]).await;
    assert_eq!((log(&one).await.len(), log(&other).await.len()), (1, 0));
    let public = "SELECT count(*) FROM pg_class WHERE relnamespace = 'public'::regnamespace";
    assert_eq!(db.value(public).await, "0");
    for name in ["", "a\"b", "Sync", &"x".repeat(51)] {
        assert_eq!(connect(name).await.unwrap_err().kind(), ErrorKind::Invalid);
    }
}

#[tokio::test]
async fn a_newer_format_is_refused_untouched() {
    let db = Database::new().await;
    let running = db.provider("").await;
    db.sql("INSERT INTO synclane.format VALUES (99)").await;
    let push = running.push(PushRequest::new(scope(), vec![delete("t", "a", 1)]));
    for error in [
        push.await.err(),
        PostgresProvider::connect(&db.url).await.err(),
    ] {
        let error = error.unwrap();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.message().contains("format 99"), "{error}");
    }
    assert_eq!(
        db.value("SELECT count(*) FROM synclane.workspaces").await,
        "0"
    );
}

#[tokio::test]
async fn passwords_stay_out_of_messages() {
    let db = Database::new().await;
    let mut stranger = Url::parse(&db.url).unwrap();
    stranger.set_username("nobody_at_all").unwrap();
    stranger.set_password(Some("hunter2")).unwrap();
    for url in [
        stranger.as_str(),
        "postgres://127.0.0.1:hunter2",
        "postgres://127.0.0.1:1/hunter2@127.0.0.1/app",
        "postgres://127.0.0.1:1#hunter2@127.0.0.1/app",
        "postgres://127.0.0.1:1/app?sslmode=hunter2",
        "mysql://ann:hunter2@127.0.0.1:1/app",
        "password=hunter2",
    ] {
        let error = PostgresProvider::connect(url).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid, "{url}");
        assert!(
            !format!("{error:#} {error:?}").contains("hunter2"),
            "{error:?}"
        );
    }
    let provider = db.provider("").await;
    assert_eq!(
        format!("{provider:?}"),
        r#"PostgresProvider { postgres_schema: "synclane", .. }"#
    );
}
