use crate::support::{CHAT, Site, records};

const FIRST: &str = r#"{"id":"a","text":"é 😀 \"}]\\","n":1.50}"#;
const SECOND: &str = r#"{"id":90071992547409931,"deep":{"list":[1e2,{}]}}"#;

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn files_are_taken_as_people_save_them() {
    let lines = format!("{FIRST}\n{SECOND}\n");
    let pretty = |json: &str| json.replace(",\"", ",\r\n    \"").replace("\":", "\": ");
    let marked = format!("\u{feff}{lines}");
    let forms: Vec<Vec<u8>> = vec![
        lines.clone().into(),
        lines.trim_end().into(),
        marked.clone().into(),
        format!("\u{feff}{FIRST}\n\u{feff}{SECOND}\n\x1a").into(),
        lines.replace('\n', "\r\n").into(),
        lines.replace('\n', "\r").into(),
        format!("\n \n{FIRST}  \n\n\t\n  {SECOND}\n\n").into(),
        format!("[{FIRST},{SECOND}]").into(),
        format!("[\r\n  {},\r\n  {}\r\n]\r\n", pretty(FIRST), pretty(SECOND)).into(),
        format!("{}\n{}", pretty(FIRST), pretty(SECOND)).into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&lines, u16::to_le_bytes),
        utf16(&lines, u16::to_be_bytes),
    ];
    let site = Site::with(&["a.db"]);
    for (form, bytes) in forms.iter().enumerate() {
        site.write("input", bytes);
        assert_eq!(
            site.ok(&format!("import --db a.db t{form} input")),
            "imported 2 records\n"
        );
        let exported = site.ok(&format!("export --db a.db t{form}"));
        assert_eq!(exported, format!("{SECOND}\n{FIRST}\n"), "form {form}");
    }
    site.ok("get --db a.db t0 90071992547409931");
}

#[test]
fn a_bad_file_is_refused_with_its_line_and_nothing_is_stored() {
    let third = |line: &[u8]| [b"{\"id\":1}\r\n\r\n", line, b"\r\n{\"id\":4}\r\n"].concat();
    let huge = format!(r#"{{"id":3,"text":"{}"}}"#, "x".repeat(600_000));
    let deep = format!(r#"{{"id":3,"a":{}{}}}"#, "[".repeat(200), "]".repeat(200));
    let half = [
        utf16("{\"id\":1}\n\n{\"id\":\"", u16::to_le_bytes),
        vec![0x3d, 0xd8, b'"', 0],
    ];
    let files: Vec<(Vec<u8>, &str)> = vec![
        (third(br#"{"id":3,}"#), "malformed JSON"),
        (third(br#"{"id":3"#), "not closed"),
        (third(br#"{"id":3,"a":"#), "not closed"),
        (third(br#"{"id":"3}"#), "malformed JSON"),
        (third(br#"{"id":3}}"#), "JSON object"),
        (third(br#"{"id":3},"#), "commas"),
        (third(b"id,title"), "JSON object"),
        (third(b"[3]"), "JSON object"),
        (third(br#"{"ID":3}"#), "--key"),
        (third(br#"{"id":null}"#), "string or a number"),
        (third(br#"{"id":""}"#), "empty"),
        (third(b"{\"id\":\"caf\xe9\"}"), "UTF-8"),
        (third(b"{\"id\":\"\x95\x5c\x8e\xa6\"}"), "UTF-8"),
        (third(huge.as_bytes()), "limit"),
        (third(deep.as_bytes()), "nested"),
        (half.concat(), "UTF-16"),
        (b"[{\"id\":1},\n{\"id\":2}\n{\"id\":3}]".into(), "comma"),
        (b"[{\"id\":1},\n{\"id\":2},\n{\"id\":3}".into(), "cut short"),
        (
            b"[{\n  \"id\": 1,\n  \"a\": nope\n}]".into(),
            "starts on line 1",
        ),
    ];
    let site = Site::with(&["a.db"]);
    for (bytes, words) in files {
        site.write("input", bytes);
        let said = site.refuses("import --db a.db notes input", 1, words);
        assert!(said.contains("input: line 3: "), "{said}");
    }
    site.refuses("import --db a.db notes missing.jsonl", 1, "missing.jsonl");
    assert_eq!(site.ok("export --db a.db notes"), "");
    assert_eq!(site.status("a.db")["pending"], 0);
}

#[test]
fn a_bad_last_line_undoes_the_chunks_before_it() {
    let site = Site::with(&["a.db"]);
    site.write("input", records("k", 4500) + "{");
    site.refuses("import --db a.db notes input", 1, "line 4501");
    assert_eq!(site.ok("export --db a.db notes"), "");
}

#[test]
fn standard_input_another_key_and_repeated_keys() {
    let site = Site::with(&["a.db"]);
    let input = b"{\"mail\":\"a\",\"n\":1}\n{\"mail\":\"a\",\"n\":2}";
    let ran = site.feed("import --db a.db people - --key mail", input);
    assert_eq!(ran.out, "imported 1 record\n");
    assert!(ran.err.contains("\"a\" on line 2"), "{ran:?}");
    assert_eq!(site.json("get --db a.db people a")[0]["n"], 2);
    for empty in ["", "[]", "\u{feff}\n"] {
        let ran = site.feed("import --db a.db people -", empty.as_bytes());
        assert_eq!(ran.out, "imported 0 records\n", "{ran:?}");
    }
}

#[test]
fn a_table_outside_the_schema_is_refused() {
    let site = Site::new();
    site.write("chat.toml", CHAT);
    site.write("input", "");
    site.ok("init --db a.db --remote sqlite:s.db --workspace w --schema chat.toml");
    site.refuses("import --db a.db notez input", 1, "notez");
    site.refuses("export --db a.db notez", 1, "notez");
}
