use synclane_core::{Fields, Role, Schema, WriteAttempt};

/// The suite's [`schema`] in TOML, to start a server with.
pub const SCHEMA_TOML: &str = include_str!("../schema.toml");

/// The tables that the cases write to, with the references that P14 is tested on.
///
/// ```
/// assert!(synclane_conformance::schema().has_references("folders"));
/// ```
pub fn schema() -> Schema {
    Schema::from_toml(SCHEMA_TOML).expect("the schema that is compiled in is valid")
}

/// How the write check of `invoices` begins its reason.
pub(crate) const PAID: &str = "the invoice is paid";

/// The schema of the cases of P17 to P19.
pub(crate) fn with_realms() -> Schema {
    Schema::from_toml(include_str!("../realms.toml"))
        .expect("the schema that is compiled in is valid")
}

/// The same tables, of which every member reads all. The rules on writing remain.
pub(crate) fn without_realms() -> Schema {
    with_realms()
        .tables()
        .fold(Schema::new(), |schema, (name, table)| {
            let mut table = table.clone();
            (table.realm, table.grants, table.on_demand) = (None, Vec::new(), false);
            schema.with_table(name, table)
        })
}

/// [`with_realms`], and only an owner may change the sum of a paid invoice.
pub(crate) fn with_write_check() -> Schema {
    let schema = with_realms();
    let invoices = schema.table("invoices").cloned().unwrap_or_default();
    schema.with_table("invoices", invoices.with_write_check(check_invoice))
}

/// Its reason repeats all that it was shown, so that a case can check that.
fn check_invoice(write: &WriteAttempt<'_>) -> Result<(), String> {
    let [stored, result] =
        [write.stored, write.result].map(|json| Fields::of_optional(json).unwrap_or_default());
    let [before, after] = [&stored, &result].map(|fields| fields.get("sum").unwrap_or("nothing"));
    match (write.user, write.role) {
        (Some(user), Some(role))
            if role != Role::Owner && stored.get("paid") == Some("true") && before != after =>
        {
            Err(format!(
                "{PAID}: {user}, an {role}, would change {before} to {after}"
            ))
        }
        _ => Ok(()),
    }
}
