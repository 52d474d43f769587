use synclane_core::ChangeKind;
use synclane_core::OpStatus::{Applied, Superseded};

use crate::ops::{Stamped, delete, json, put};
use crate::session::Session;
use crate::verdict::{Verdict, same};

cases![
    a_delete_reaches_a_reader_who_saw_the_record,
    an_older_put_does_not_undo_a_delete,
    a_delete_of_an_unseen_key_leaves_a_tombstone,
    an_older_delete_loses,
    a_tombstone_keeps_the_greatest_stamp,
    a_newer_put_creates_the_key_anew,
];

async fn a_delete_reaches_a_reader_who_saw_the_record(s: Session) -> Verdict {
    s.write([put("k", r#"{"v":1}"#)]).await?;
    let mut request = s.after(0);
    request.advance(&s.pull(request.clone()).await?);
    // Some clients attach the record to its delete.
    let mut op = delete("k").clock(2);
    op.payload = Some(json(r#"{"v":1}"#));
    s.write([op.clone()]).await?;
    let changes = s.read(request).await?;
    let seen: Vec<_> = changes
        .iter()
        .map(|c| (c.key.as_str(), c.kind, &c.stamp))
        .collect();
    same(
        "the delete is in the log",
        [("k", ChangeKind::Delete, &op.stamp)],
        seen,
    )?;
    s.expect_state("a new reader ends without the record", &[])
        .await
}

async fn an_older_put_does_not_undo_a_delete(s: Session) -> Verdict {
    s.write([put("k", "{}"), delete("k").clock(3)]).await?;
    s.send_expecting(
        "an older put loses to a tombstone",
        put("k", "{}").by("b").clock(2).time(9),
        Superseded,
    )
    .await?;
    s.expect_state("the record stays deleted", &[]).await
}

async fn a_delete_of_an_unseen_key_leaves_a_tombstone(s: Session) -> Verdict {
    s.write([delete("k").clock(2)]).await?;
    s.expect_head("the delete is logged", 1).await?;
    s.send_expecting(
        "a creation that arrives late loses",
        put("k", "{}").by("b"),
        Superseded,
    )
    .await?;
    s.expect_state("the record stays deleted", &[]).await
}

async fn an_older_delete_loses(s: Session) -> Verdict {
    s.write([put("k", "{}").clock(5)]).await?;
    s.send_expecting(
        "a delete is judged by its stamp",
        delete("k").by("b").clock(4).time(9),
        Superseded,
    )
    .await?;
    s.expect_state("the record lives", &[("k", "{}")]).await
}

async fn a_tombstone_keeps_the_greatest_stamp(s: Session) -> Verdict {
    s.write([delete("k").clock(2)]).await?;
    s.send_expecting(
        "a greater delete replaces a tombstone",
        delete("k").by("b").clock(6),
        Applied,
    )
    .await?;
    s.send_expecting(
        "a lesser delete does not",
        delete("k").by("c").clock(3),
        Superseded,
    )
    .await?;
    s.send_expecting(
        "a put between the two loses",
        put("k", "{}").clock(4),
        Superseded,
    )
    .await?;
    s.expect_state("the record stays deleted", &[]).await
}

async fn a_newer_put_creates_the_key_anew(s: Session) -> Verdict {
    s.write([put("k", r#"{"old":1}"#), delete("k").clock(2)])
        .await?;
    s.send_expecting(
        "a put that saw the delete applies",
        put("k", r#"{"new":1}"#).by("b").clock(3),
        Applied,
    )
    .await?;
    s.expect_state(
        "the record has nothing of its former life",
        &[("k", r#"{"new":1}"#)],
    )
    .await
}
