//! Decodes SQLite's values as the types that an application asks for.

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{Deserializer, IntoDeserializer, Visitor};
use serde_json::{Error, Result};
use synclane_core::Payload;

/// One value of a row.
pub(super) struct Cell<'a> {
    json: &'a str,
    /// If the value is text that is itself JSON, that JSON.
    spelled: Option<Payload>,
}

/// The values of a row: a sequence for a tuple, and a map for any other type.
pub(super) struct Row<'a> {
    pub(super) columns: &'a [String],
    pub(super) cells: &'a [Cell<'a>],
}

type Json<'a> = serde_json::Deserializer<serde_json::de::StrRead<'a>>;

impl<'a> Cell<'a> {
    pub(super) fn new(json: &'a Payload) -> Self {
        let text = json.decode::<String>().ok();
        Self {
            json: json.as_str(),
            spelled: text.and_then(|text| text.parse().ok()),
        }
    }

    fn as_it_is(&self) -> Json<'_> {
        Json::from_str(self.json)
    }

    fn as_spelled(&self) -> Json<'_> {
        Json::from_str(self.spelled.as_ref().map_or(self.json, Payload::as_str))
    }
}

/// Has each of these methods read the cell in one way.
macro_rules! read {
    ($way:ident: $($method:ident($($argument:ident: $type:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $($argument: $type,)* visitor: V) -> Result<V::Value> {
            self.$way().$method($($argument,)* visitor)
        }
    )*};
}

type Names = &'static [&'static str];

impl<'de> Deserializer<'de> for &'de Cell<'de> {
    type Error = Error;

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.json {
            "0" | "1" => visitor.visit_bool(self.json == "1"),
            _ => self.as_spelled().deserialize_bool(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.spelled.as_ref().map_or(self.json, Payload::as_str) {
            "null" => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        // That is how a `Payload` or a `RawValue` asks for its text.
        match name.starts_with("$serde_json") {
            true => self.as_it_is().deserialize_newtype_struct(name, visitor),
            false => visitor.visit_newtype_struct(self),
        }
    }

    read! { as_it_is:
        deserialize_any() deserialize_char() deserialize_str() deserialize_string()
        deserialize_bytes() deserialize_byte_buf() deserialize_identifier() deserialize_ignored_any()
    }

    read! { as_spelled:
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_f32() deserialize_f64() deserialize_unit() deserialize_seq() deserialize_map()
        deserialize_unit_struct(name: &'static str)
        deserialize_tuple(length: usize)
        deserialize_tuple_struct(name: &'static str, length: usize)
        deserialize_struct(name: &'static str, fields: Names)
        deserialize_enum(name: &'static str, variants: Names)
    }
}

impl<'de> IntoDeserializer<'de, Error> for &'de Cell<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Row<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let named = self.columns.iter().map(String::as_str).zip(self.cells);
        MapDeserializer::new(named).deserialize_any(visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        SeqDeserializer::new(self.cells.iter()).deserialize_any(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_tuple(length, visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option
        unit unit_struct newtype_struct seq map struct enum identifier ignored_any
    }
}
