//! What the cases of P17 to P19 share: several users in one workspace.
//!
//! A [`Team`] makes every call. It keeps a [model](model) of who may see what, and holds all that
//! a user is sent against it, so any case fails at the first leak. A [`Reader`] stands for a device.

mod model;
mod reader;
mod reading;
pub(crate) mod records;
mod team;
pub(crate) mod users;

pub(crate) use self::reader::Reader;
pub(crate) use self::team::Team;
