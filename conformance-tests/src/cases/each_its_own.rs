use synclane_core::OpStatus::{Applied, Duplicate, Rejected, Superseded};
use synclane_core::{ErrorCode, Operation};

use crate::ops::{Stamped, put};
use crate::session::Session;
use crate::verdict::{Verdict, holds, same};

cases![
    results_come_in_the_order_of_the_operations,
    an_empty_batch_gets_the_head,
    a_bad_operation_is_rejected_alone,
    a_rejected_operation_leaves_no_trace,
    a_table_outside_the_schema_is_rejected_alone,
];

async fn results_come_in_the_order_of_the_operations(s: Session) -> Verdict {
    let first = put("m", "{}").clock(5);
    s.write([first.clone()]).await?;
    let batch = [
        (put("tasks/z", "{}"), Applied),
        (put("m", "{}").by("b"), Superseded),
        (put("y", "{}"), Applied),
        (first, Duplicate),
        (put("tasks/a", "{}"), Applied),
    ];
    s.push_expecting("each operation has its own result", batch)
        .await
        .map(drop)
}

async fn an_empty_batch_gets_the_head(s: Session) -> Verdict {
    s.write([put("k", "{}")]).await?;
    same("the head", 1, s.push([]).await?.head.get())?;
    s.expect_head("an empty batch logs nothing", 1).await
}

async fn a_bad_operation_is_rejected_alone(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let broken = |alter: fn(&mut Operation)| {
        let mut op = put("bad", "{}");
        alter(&mut op);
        op
    };
    let bad = [
        ("an array for a payload", put("bad", "[1]")),
        ("a string for a payload", put("bad", r#""{}""#)),
        ("a put with no payload", broken(|op| op.payload = None)),
        ("an empty key", broken(|op| op.key.clear())),
        ("a key with NUL", put("a\0b", "{}")),
        ("an empty table name", put("/k", "{}")),
        ("a table name with SQL in it", put("notes\"; --/k", "{}")),
        ("a table name that starts with a digit", put("1st/k", "{}")),
        (
            "an empty device id",
            broken(|op| op.stamp.device = "".into()),
        ),
        ("an hlc with NUL", broken(|op| op.stamp.hlc = "a\0b".into())),
    ];
    let count = bad.len();
    for (n, (what, op)) in bad.into_iter().enumerate() {
        let batch = [
            (put(&format!("a{n}"), "{}"), Applied),
            (op, Rejected),
            (put(&format!("b{n}"), "{}"), Applied),
        ];
        let result = s
            .push_expecting(&format!("{what} is rejected alone"), batch)
            .await?
            .remove(1);
        let explained = result.code == Some(ErrorCode::ValidationError)
            && result.error.as_ref().is_some_and(|e| !e.is_empty());
        holds(
            "a rejection says why",
            explained,
            "VALIDATION_ERROR and a message",
            result,
        )?;
    }
    s.expect_head("only the good operations are logged", count * 2)
        .await
}

async fn a_rejected_operation_leaves_no_trace(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let bad = put("k", "[]").clock(9);
    let id = bad.stamp.op_id.clone();
    s.send_expecting("a payload that is no object is rejected", bad, Rejected)
        .await?;
    s.expect_head("it is not logged", 0).await?;
    s.send_expecting(
        "neither its id nor its stamp is kept",
        put("k", "{}").id(&id),
        Applied,
    )
    .await?;
    s.expect_head("it took no version", 1).await
}

async fn a_table_outside_the_schema_is_rejected_alone(s: Session) -> Verdict {
    // A provider need not know of schemas unless it cascades.
    s.require(synclane_core::Capability::Cascade)?;
    s.require_schema().await?;
    s.push_expecting(
        "only the schema's tables go",
        [
            (put("unknown/k", "{}"), Rejected),
            (put("k", "{}"), Applied),
        ],
    )
    .await?;
    s.expect_state("the other write landed", &[("k", "{}")])
        .await
}
