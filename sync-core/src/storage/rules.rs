use crate::{Limits, Result, Schema};

/// The schema and the limits that a provider checks operations against.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Rules {
    /// The tables.
    pub schema: Schema,
    /// The sizes.
    pub limits: Limits,
}

impl Rules {
    /// `schema`, once [checked](Schema::check), with the default limits.
    pub fn new(schema: Schema) -> Result<Self> {
        schema.check()?;
        Ok(Self {
            schema,
            limits: Limits::default(),
        })
    }

    /// Sets other limits.
    #[must_use]
    pub fn with_limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }
}
