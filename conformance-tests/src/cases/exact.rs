use synclane_core::Capability;

use crate::ops::{Stamped, Value, json, patch, put};
use crate::session::Session;
use crate::verdict::{Verdict, same, same_list};

cases![
    numbers_keep_every_digit,
    strings_come_back_unchanged,
    field_names_come_back_unchanged,
    structure_comes_back_unchanged,
    keys_are_told_apart_by_their_bytes,
    a_patch_keeps_values_exact,
];

const NUMBERS: &[&str] = &[
    r#"{"v":9007199254740993}"#,
    r#"{"v":[-9223372036854775809,18446744073709551616,123456789012345678901234567890]}"#,
    r#"{"v":[0.1,0.30000000000000004,3.141592653589793238462643383279]}"#,
    r#"{"v":[1,1.0,1.50,-0,-0.0]}"#,
    r#"{"v":[1e400,1e-400,5e-324]}"#,
];

const STRINGS: &[&str] = &[
    r#"{"v":"a\u0000b"}"#,
    r#"{"v":["\"\\/\b\f\n\r\t\u001f\u007f","\\u0041","\u2028\ufeff"]}"#,
    r#"{"v":["é","e\u0301","日本語","😀","\ud83d\ude00"]}"#,
    r#"{"v":"half a pair: \ud800"}"#,
    r#"{"v":["'); DROP TABLE notes; --","</script>","\n\ndata: x","","  ","null","1"]}"#,
];

const NAMES: &[&str] = &[
    r#"{"":1," ":2,"a.b":3,"a\"b":4,"a\u0000b":5}"#,
    r#"{"$set":1,"_id":2,"_creationTime":3,"ключ":4,"😀":5}"#,
    r#"{"__proto__":{"a":1},"constructor":2,"toString":3}"#,
    r#"{"id":"other","pk":1,"clock":2,"hlc":3,"deleted":true,"stamp":4}"#,
    r#"{"userId":1,"user_id":2,"UserId":3,"2":4,"1":5}"#,
];

async fn numbers_keep_every_digit(s: Session) -> Verdict {
    round_trip(&s, NUMBERS).await
}

async fn strings_come_back_unchanged(s: Session) -> Verdict {
    round_trip(&s, STRINGS).await
}

async fn field_names_come_back_unchanged(s: Session) -> Verdict {
    round_trip(&s, NAMES).await
}

async fn structure_comes_back_unchanged(s: Session) -> Verdict {
    let count = (s.limits().payload_bytes / 16).min(10_000);
    let long = format!(r#"{{"v":[{}0]}}"#, "0,".repeat(count));
    let fields: Vec<_> = (0..count.min(1500))
        .map(|n| format!(r#""f{n}":0"#))
        .collect();
    let wide = format!("{{{}}}", fields.join(","));
    round_trip(
        &s,
        &[
            "{}",
            r#"{"a":null,"b":[],"c":{},"d":[null,[false],{"e":true}]}"#,
            &long,
            &wide,
        ],
    )
    .await
}

/// Writes the payloads, and reads them by pull and by subscription.
async fn round_trip(s: &Session, payloads: &[&str]) -> Verdict {
    let ops = payloads
        .iter()
        .enumerate()
        .map(|(n, payload)| put(&format!("k{n}"), payload));
    s.write(Vec::from_iter(ops)).await?;
    let sent = || payloads.iter().map(|payload| Some(Value(json(payload))));
    same_list(
        "a pull has the same values",
        sent(),
        s.log().await?.iter().map(Value::of),
    )?;
    let delivered = s.subscribe(s.after(0)).read_to(payloads.len()).await?;
    same_list(
        "a subscription has the same values",
        sent(),
        delivered.iter().map(Value::of),
    )
}

async fn keys_are_told_apart_by_their_bytes(s: Session) -> Verdict {
    let keys = [
        "a",
        "A",
        "a ",
        "é",
        "e\u{301}",
        "1",
        "01",
        "1.0",
        "a/b",
        "a:b",
        "%",
        "'\"\\",
        "\n",
        "😀",
        "__proto__",
    ];
    // Stamps fall, so a key that is taken for an earlier one loses.
    let ops = keys
        .iter()
        .zip((1..100).rev())
        .map(|(key, clock)| put(&format!("notes/{key}"), "{}").clock(clock));
    s.write(Vec::from_iter(ops)).await?;
    same(
        "the keys",
        keys,
        Vec::from_iter(s.log().await?.into_iter().map(|change| change.key)),
    )
}

async fn a_patch_keeps_values_exact(s: Session) -> Verdict {
    s.require(Capability::Patch)?;
    for (n, payload) in [NUMBERS, STRINGS, NAMES].concat().into_iter().enumerate() {
        let (kept, set) = (format!("kept{n}"), format!("set{n}"));
        let other = r#"{"other":1}"#;
        s.write([
            put(&kept, payload),
            patch(&kept, other).clock(2),
            put(&set, other),
            patch(&set, payload).clock(2),
        ])
        .await?;
        let whole = Some(Value(json(&payload.replacen('{', r#"{"other":1,"#, 1))));
        let log = s.read(s.after(4 * n as u64)).await?;
        same(
            "a patch leaves other fields as they were",
            &whole,
            &log.get(1).and_then(Value::of),
        )?;
        same(
            "a patch sets its fields as they were sent",
            &whole,
            &log.get(3).and_then(Value::of),
        )?;
    }
    Ok(())
}
