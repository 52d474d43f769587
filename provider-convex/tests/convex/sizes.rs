use futures_util::future::join_all;
use synclane_core::*;

use crate::fixtures::*;
use crate::local::LocalConvex;

#[tokio::test]
async fn full_batches_and_pages_that_double_on_the_wire_do_not_break_the_socket() {
    let local = LocalConvex::start();
    let provider = server(&local);
    let limits = provider.info().await.unwrap().limits;
    let json = format!(
        r#"{{"a":"{}"}}"#,
        r#"\""#.repeat(limits.payload_bytes / 2 - 1000)
    );
    let count = limits.batch_bytes / limits.payload_bytes;
    let ops = (0..count).map(|n| put("notes", &n.to_string(), &json).with_group("g"));
    let response = provider.push(batch(ops)).await.unwrap();
    assert_eq!(statuses(&response), vec![OpStatus::Applied; count]);

    // Three such pages in one message would be past what the client takes.
    for page in join_all((0..3).map(|_| provider.pull(from_start()))).await {
        let changes = page.unwrap().changes;
        assert_eq!(changes.len(), count);
        assert!(
            changes
                .iter()
                .all(|change| change.payload.as_ref().unwrap().as_str() == json)
        );
    }
}

#[tokio::test]
async fn all_members_are_listed_though_one_call_gives_only_some() {
    let local = LocalConvex::start();
    let (provider, workspace) = (server(&local), scope().workspace);
    let expected: Vec<_> = (0..101)
        .map(|n| Member::new(format!("u{n:03}"), Role::Viewer))
        .collect();
    for member in &expected {
        provider
            .set_member(&workspace, &member.user, member.role)
            .await
            .unwrap();
    }
    assert_eq!(provider.members(&workspace).await.unwrap(), expected);
}
