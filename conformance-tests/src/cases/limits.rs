use synclane_core::OpStatus::{Applied, Rejected};
use synclane_core::{Capability, ErrorCode, ErrorKind, Limits, Operation, Stamp};

use crate::ops::{Stamped, Value, filler, patch, put, puts};
use crate::session::Session;
use crate::verdict::{Verdict, holds, same};

cases![
    a_payload_is_limited_in_bytes,
    a_payload_is_limited_in_depth,
    a_key_is_limited_in_bytes,
    a_clock_is_limited,
    a_table_name_is_limited,
    a_patch_cannot_grow_a_record_past_the_limit,
    a_batch_is_limited_in_count,
    a_batch_is_limited_in_bytes,
];

async fn a_payload_is_limited_in_bytes(s: Session) -> Verdict {
    let limit = s.limits().payload_bytes;
    s.require_room(2, limit)?;
    // One byte too many, but not one character.
    let over = filler(limit)
        .replacen("\"}", "é\"}", 1)
        .replacen("xé", "é", 1);
    let code = boundary(&s, limit, put("at", &filler(limit)), put("over", &over)).await?;
    same("the code", Some(ErrorCode::Oversized), code)
}

async fn a_payload_is_limited_in_depth(s: Session) -> Verdict {
    let limit = s.limits().payload_depth;
    s.require_room(2, limit.saturating_mul(2))?;
    let nested = |arrays| {
        format!(
            r#"{{"text":"[[{{{{","v":{}0{}}}"#,
            "[".repeat(arrays),
            "]".repeat(arrays)
        )
    };
    boundary(
        &s,
        limit,
        put("at", &nested(limit.saturating_sub(1))),
        put("over", &nested(limit)),
    )
    .await
    .map(drop)
}

async fn a_key_is_limited_in_bytes(s: Session) -> Verdict {
    let limit = s.limits().key_bytes;
    s.require_room(2, limit)?;
    boundary(
        &s,
        limit,
        put(&"k".repeat(limit), "{}"),
        put(&"é".repeat(limit / 2 + 1), "{}"),
    )
    .await
    .map(drop)
}

async fn a_clock_is_limited(s: Session) -> Verdict {
    let limit = Stamp::MAX_CLOCK;
    boundary(
        &s,
        limit,
        put("at", "{}").clock(limit),
        put("over", "{}").clock(limit + 1),
    )
    .await
    .map(drop)
}

async fn a_table_name_is_limited(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let op = put(
        &format!("{}/k", "t".repeat(Limits::TABLE_NAME_BYTES + 1)),
        "{}",
    );
    let result = s
        .send_expecting("a table name past the limit is rejected", op, Rejected)
        .await?;
    names_limit(&result.error.unwrap_or_default(), Limits::TABLE_NAME_BYTES)
}

/// Checks that `at` the limit is stored whole and `over` it is rejected, and gives the code.
async fn boundary(
    s: &Session,
    limit: impl ToString,
    at: Operation,
    over: Operation,
) -> Verdict<Option<ErrorCode>> {
    s.require_full_protocol()?;
    s.send_expecting("what is at the limit is accepted", at.clone(), Applied)
        .await?;
    let result = s
        .send_expecting("what is past the limit is rejected", over, Rejected)
        .await?;
    names_limit(&result.error.unwrap_or_default(), limit)?;
    let logged: Vec<_> = s
        .log()
        .await?
        .into_iter()
        .map(|c| (Value::of(&c), c.key, c.stamp))
        .collect();
    same(
        "only the first is logged, and whole",
        [(at.payload.map(Value), at.key, at.stamp)],
        logged,
    )?;
    Ok(result.code)
}

async fn a_patch_cannot_grow_a_record_past_the_limit(s: Session) -> Verdict {
    s.require(Capability::Patch)?;
    let limit = s.limits().payload_bytes;
    s.require_room(2, limit)?;
    s.write([put("k", &filler(limit))]).await?;
    let result = s
        .send_expecting(
            "the limit is on the resulting record",
            patch("k", r#"{"more":1}"#).clock(2),
            Rejected,
        )
        .await?;
    names_limit(&result.error.unwrap_or_default(), limit)?;
    s.expect_head("the patch is not logged", 1).await
}

async fn a_batch_is_limited_in_count(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let limit = s.limits().batch_ops;
    // The refused batch stores nothing, so it suits a slow backend too.
    s.require_room(limit / 10, 0)?;
    refused_whole(&s, limit, puts("k", limit + 1)).await?;
    let count = s.workload(limit, limit.min(50));
    s.write(puts("k", count)).await?;
    s.expect_head("a batch within the limit lands", count).await
}

async fn a_batch_is_limited_in_bytes(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let limits = s.limits();
    let each = limits.payload_bytes.min(limits.batch_bytes / 16).max(8);
    let count = limits.batch_bytes / each + 1;
    s.require_room(count, limits.batch_bytes)?;
    let limit = if count > limits.batch_ops {
        limits.batch_ops
    } else {
        limits.batch_bytes
    };
    refused_whole(
        &s,
        limit,
        (0..count)
            .map(|n| put(&format!("k{n}"), &filler(each)))
            .collect(),
    )
    .await
}

async fn refused_whole(s: &Session, limit: usize, ops: Vec<Operation>) -> Verdict {
    let answer = s.try_push(s.batch(ops)).await;
    let refusal = answer
        .as_ref()
        .err()
        .map(|error| (error.kind(), error.is_retryable()));
    let expected = "an `Oversized` error that is not retryable";
    holds(
        "a batch past the limit is refused",
        refusal == Some((ErrorKind::Oversized, false)),
        expected,
        &answer,
    )?;
    names_limit(
        &answer
            .err()
            .map(|error| format!("{error:#}"))
            .unwrap_or_default(),
        limit,
    )?;
    s.expect_head("nothing of it is logged", 0).await
}

fn names_limit(message: &str, limit: impl ToString) -> Verdict {
    let digits = limit.to_string();
    let mut spellings = vec![digits.clone()];
    for (unit, size) in [("KiB", 1 << 10), ("MiB", 1 << 20)] {
        let whole = digits.parse::<u64>().ok().filter(|bytes| bytes % size == 0);
        spellings.extend(whole.map(|bytes| format!("{}{unit}", bytes / size)));
    }
    let plain = message.replace([',', '_', ' '], "");
    let named = spellings.iter().any(|spelling| plain.contains(spelling));
    holds(
        "a refusal names the limit",
        named,
        format!("a message with {digits}"),
        message,
    )
}
