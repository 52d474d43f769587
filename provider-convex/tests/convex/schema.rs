use synclane_core::*;

use crate::fixtures::*;
use crate::local::LocalConvex;

/// The schema of the example's functions, with what only devices care about.
fn chat() -> Schema {
    let messages = Table::new()
        .with_reference("thread_id", "threads")
        .with_index(["thread_id"]);
    Schema::new()
        .with_table("threads", Table::new())
        .with_table("messages", messages)
}

fn message(key: &str) -> Operation {
    put(
        "messages",
        key,
        r#"{"thread_id":"t","index":0,"body":"Hi"}"#,
    )
}

fn delete_thread() -> PushRequest {
    batch([Operation::delete("threads", "t", stamp(2))])
}

#[tokio::test]
async fn a_schema_must_be_the_one_that_the_functions_declare() {
    let local = LocalConvex::with_options(&["--example"]);
    let other = server_with(&local, chat().with_table("notes", Table::new()));
    let error = other.pull(from_start()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Invalid);
    assert!(error.message().contains("convex/synclane.ts"), "{error}");

    for provider in [server_with(&local, chat()), server(&local)] {
        let response = provider
            .push(batch([put("notes", "n", "{}")]))
            .await
            .unwrap();
        assert_eq!(statuses(&response), [OpStatus::Rejected]);
    }
}

#[tokio::test]
async fn a_servers_schema_also_holds_for_devices_which_may_not_bring_their_own() {
    let local = LocalConvex::start();
    let (ada, login) = member(&local, "ada", Role::Editor).await;
    server_with(&local, chat())
        .push(batch([message("m")]))
        .await
        .unwrap();
    assert_eq!(
        statuses(&ada.push(note("n")).await.unwrap()),
        [OpStatus::Rejected]
    );
    assert_eq!(ada.push(delete_thread()).await.unwrap().head.get(), 3);

    let own = builder(local.url())
        .with_token_source(login)
        .with_schema(chat());
    assert_eq!(kind(own.build().unwrap().info().await), ErrorKind::Invalid);
}

#[tokio::test]
async fn a_new_reference_cascades_to_records_from_before_it() {
    let local = LocalConvex::start();
    server(&local)
        .push(batch([message("m1"), message("m2")]))
        .await
        .unwrap();

    let provider = server_with(&local, chat());
    provider.push(delete_thread()).await.unwrap();
    let page = provider.pull(PullRequest::new(scope(), 2)).await.unwrap();
    assert_eq!(keys(&page), ["t", "m1", "m2"]);
}

#[tokio::test]
async fn a_validator_rejects_a_put_and_holds_back_its_group() {
    let local = LocalConvex::start();
    let titled = Table::new().with_validator(|record| match record.as_str().contains("title") {
        true => Ok(()),
        false => Err("no title".into()),
    });
    let provider = server_with(&local, Schema::new().with_table("notes", titled));
    let good = |key| put("notes", key, r#"{"title":1}"#);
    let ops = [
        good("a"),
        good("b").with_group("g"),
        put("notes", "c", "{}").with_group("g"),
    ];

    let response = provider.push(batch(ops)).await.unwrap();
    assert_eq!(
        statuses(&response),
        [OpStatus::Applied, OpStatus::Rejected, OpStatus::Rejected]
    );
    assert!(
        response.results[2]
            .error
            .as_ref()
            .unwrap()
            .contains("no title")
    );
    assert_eq!(response.head.get(), 1);
}

#[test]
fn a_table_attached_to_postgres_is_refused() {
    let pages = Table::new().with_postgres(PostgresTable::new("public.pages", "id", "org"));
    let builder = builder("https://a.convex.cloud").with_server_key("k");
    let built = builder
        .with_schema(Schema::new().with_table("pages", pages))
        .build();
    assert_eq!(kind(built), ErrorKind::Unsupported);
}
