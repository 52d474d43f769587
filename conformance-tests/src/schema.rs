use synclane_core::Schema;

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
