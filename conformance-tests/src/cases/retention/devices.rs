//! How the cursors of devices hold compaction back.

use std::time::Duration;

use synclane_core::{CursorReport, ErrorKind, Mode};

use super::setup::{STATE, history, horizon};
use crate::ops::versions;
use crate::session::Session;
use crate::verdict::{Verdict, same, skip_if};

pub(super) async fn compaction_waits_for_devices(s: Session) -> Verdict {
    history(&s).await?;
    s.report("fast", 6).await?;
    // The latest report counts, also if it is lower.
    s.report("slow", 5).await?;
    s.report("slow", 3).await?;
    s.compact_to(3).await?;
    same(
        "the slow device misses nothing",
        [4, 5, 6],
        versions(&s.read(s.after(3)).await?),
    )?;

    s.report("new", 1).await?;
    same(
        "the horizon never moves back",
        3,
        s.compact(Session::no_retention()).await?.horizon.get(),
    )?;
    s.report("new", 6).await?;
    s.report("slow", 6).await?;
    s.compact_to(6).await.map(drop)
}

pub(super) async fn compaction_does_not_wait_for_an_expired_device(s: Session) -> Verdict {
    skip_if(
        s.info.mode != Mode::Direct,
        "the server decides when a device expires",
    )?;
    history(&s).await?;
    s.report("lost", 2).await?;
    s.compact_to(2).await?;
    let done = s
        .compact(Session::no_retention().with_device_expiry(Duration::ZERO))
        .await?;
    same(
        "the horizon passes an expired device",
        6,
        done.horizon.get(),
    )
}

pub(super) async fn a_device_belongs_to_its_first_user(s: Session) -> Verdict {
    s.require_any_user()?;
    history(&s).await?;
    let by = |user: &str, version: u64| {
        CursorReport::new(s.scope.clone(), "d", version).with_user(Some(user.into()))
    };
    s.provider.report_cursor(by("ada", 1)).await?;
    s.provider.report_cursor(by("ada", 2)).await?;
    let taken = s
        .provider
        .report_cursor(by("bob", 6))
        .await
        .map_err(|error| error.kind());
    same(
        "another user's report is refused",
        Err(ErrorKind::Forbidden),
        taken,
    )?;
    s.compact_to(2).await.map(drop)
}

pub(super) async fn the_horizon_and_device_cursors_survive_a_restart(s: Session) -> Verdict {
    history(&s).await?;
    s.report("slow", 4).await?;
    s.compact_to(4).await?;
    let s = s.restart().await?;
    same("the horizon", Some(4), horizon(&s).await?)?;
    s.compact_to(4).await?;
    s.expect_state("the records", &STATE).await
}
