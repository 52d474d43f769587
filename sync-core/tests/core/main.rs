//! Tests of the core through its public API.

#![cfg(test)]

mod bounds;
mod planner;
mod vectors;
mod wire;
