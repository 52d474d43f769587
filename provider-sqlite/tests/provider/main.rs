//! What the conformance suite cannot see: the file, the threads, other processes.

#![cfg(test)]

mod backup;
mod compaction;
mod crash;
mod file;
mod fixture;
mod model;
mod references;
mod simulation;
mod site;
mod writer;
