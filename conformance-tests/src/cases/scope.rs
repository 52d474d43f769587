use synclane_core::OpStatus::{Applied, Rejected};
use synclane_core::{ErrorCode, PullRequest, Scope};

use crate::ops::{Stamped, delete, names, put, puts};
use crate::session::Session;
use crate::verdict::{Verdict, same};

cases![
    workspaces_share_nothing,
    workspaces_with_similar_names_share_nothing,
    a_subscription_stays_in_its_workspace,
    a_table_filter_holds,
    a_project_filter_holds,
    a_project_cannot_write_outside_itself,
    a_key_keeps_its_project,
];

async fn workspaces_share_nothing(s: Session) -> Verdict {
    let other = s.other_workspace();
    s.write([put("k", r#"{"in":1}"#).clock(9), delete("gone").clock(9)])
        .await?;
    other
        .write([put("k", r#"{"in":2}"#), put("gone", "{}")])
        .await?;
    other
        .expect_head("each workspace counts for itself", 2)
        .await?;
    other
        .expect_state(
            "a workspace has its own records",
            &[("k", r#"{"in":2}"#), ("gone", "{}")],
        )
        .await?;
    s.expect_state("a workspace has its own records", &[("k", r#"{"in":1}"#)])
        .await
}

async fn workspaces_with_similar_names_share_nothing(s: Session) -> Verdict {
    // These meet under a prefix scan, under LIKE, or without regard to case.
    let sessions = ["", "a", "A", "_", "%", ":notes", "/notes"].map(|suffix| {
        let mut similar = s.clone();
        similar.scope = Scope::new(format!("{}{suffix}", s.scope.workspace));
        similar
    });
    for (n, similar) in sessions.iter().enumerate() {
        similar.write([put(&format!("k{n}"), "{}")]).await?;
    }
    for (n, similar) in sessions.iter().enumerate() {
        same(
            "a workspace has only its own log",
            [format!("k{n}")],
            names(&similar.log().await?),
        )?;
    }
    Ok(())
}

async fn a_subscription_stays_in_its_workspace(s: Session) -> Verdict {
    let mut feed = s.subscribe(s.after(0));
    feed.next().await?;
    s.other_workspace().write(puts("theirs", 2)).await?;
    s.write([put("ours", "{}")]).await?;
    same(
        "only the workspace's changes arrive",
        ["ours"],
        names(&feed.read_to(1).await?),
    )
}

/// Checks what `request` selects in a pull, and in a subscription both from the
/// backlog and live. The last write must be one that it selects.
async fn selects(
    s: &Session,
    request: PullRequest,
    writes: [&[synclane_core::Operation]; 2],
    expected: &[&str],
) -> Verdict {
    let [before, after] = writes;
    s.write(before).await?;
    let mut feed = s.subscribe(request.clone());
    let mut delivered = feed.next().await?.changes;
    s.write(after).await?;
    delivered.extend(feed.read_to(before.len() + after.len()).await?);
    same(
        "a pull has what the filter selects",
        expected,
        names(&s.read(request).await?),
    )?;
    same(
        "a subscription has what the filter selects",
        expected,
        names(&delivered),
    )
}

async fn a_table_filter_holds(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let before = [put("a", "{}"), put("tasks/b", "{}"), put("threads/c", "{}")];
    let after = [
        put("d", "{}"),
        delete("a").clock(2),
        delete("tasks/b").clock(2),
    ];
    let request = s.after(0).with_tables(["tasks", "threads"]);
    selects(
        &s,
        request,
        [&before, &after],
        &["tasks/b", "threads/c", "tasks/b"],
    )
    .await?;
    same(
        "an empty filter selects all",
        6,
        s.read(s.after(0).with_tables([""; 0])).await?.len(),
    )
}

async fn a_project_filter_holds(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let before = [
        put("a", "{}").with_project("p"),
        put("b", "{}").with_project("q"),
        put("c", "{}"),
    ];
    // The deletes name no project: a tombstone has that of its record.
    let after = [
        put("d", "{}").with_project("pp"),
        delete("b").clock(2),
        delete("a").clock(2),
    ];
    selects(
        &s,
        s.in_project("p").after(0),
        [&before, &after],
        &["a", "a"],
    )
    .await?;

    let project = s.in_project("p");
    project.write([put("tasks/e", "{}")]).await?;
    let both = project
        .read(project.after(0).with_tables(["tasks"]))
        .await?;
    same("both filters hold at once", ["tasks/e"], names(&both))?;
    same(
        "a write takes its scope's project",
        Some("p".into()),
        both[0].project.clone(),
    )
}

async fn a_project_cannot_write_outside_itself(s: Session) -> Verdict {
    s.require_full_protocol()?;
    s.write([
        put("theirs", "{}").with_project("q").clock(5),
        put("shared", "{}"),
    ])
    .await?;
    let batch = [
        (put("theirs", r#"{"v":1}"#).clock(9), Rejected),
        // It would lose, and a loser is shown the record.
        (put("theirs", r#"{"v":1}"#), Rejected),
        (delete("shared").clock(9), Rejected),
        (put("new", "{}").with_project("q"), Rejected),
        (put("ours", "{}"), Applied),
    ];
    let results = s
        .in_project("p")
        .push_expecting("a write outside the project is rejected", batch)
        .await?;
    for result in results.into_iter().take(4) {
        same(
            "the code, and no record",
            (Some(ErrorCode::Unauthorized), None),
            (result.code, result.current),
        )?;
    }
    s.expect_state(
        "nothing outside changed",
        &[("theirs", "{}"), ("shared", "{}"), ("ours", "{}")],
    )
    .await
}

async fn a_key_keeps_its_project(s: Session) -> Verdict {
    s.require_full_protocol()?;
    s.in_project("p").write([put("k", "{}")]).await?;
    s.send_expecting(
        "a record cannot move",
        put("k", "{}").clock(2).with_project("q"),
        Rejected,
    )
    .await?;
    s.write([put("k", "{}").clock(2), delete("k").clock(3)])
        .await?;
    s.send_expecting(
        "nor can its tombstone",
        put("k", "{}").clock(4).with_project("q"),
        Rejected,
    )
    .await?;
    s.in_project("p")
        .expect_head("the project sees every change of its record", 3)
        .await
}
