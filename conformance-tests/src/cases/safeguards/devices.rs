//! Made-up devices that are meant to stop compaction.

use std::time::Duration;

use synclane_core::{CursorReport, Limits, Role};

use crate::ops::{Stamped, put};
use crate::session::Session;
use crate::verdict::Verdict;

/// Writes one record six times, with a commit for each.
async fn six_versions(s: &Session) -> Verdict {
    s.compaction()?;
    for clock in 1..=6 {
        s.write([put("k", "{}").clock(clock)]).await?;
    }
    Ok(())
}

async fn report_as(s: &Session, user: &str, device: &str, version: u64) -> Verdict {
    let report = CursorReport::new(s.scope.clone(), device, version);
    s.send_report(report.with_user(Some(user.into()))).await
}

pub(super) async fn a_users_devices_are_capped(s: Session) -> Verdict {
    s.require_any_user()?;
    six_versions(&s).await?;
    report_as(&s, "ada", "hers", 4).await?;
    report_as(&s, "vic", "oldest", 2).await?;
    // Times of reports are told apart only to the millisecond.
    tokio::time::sleep(Duration::from_millis(20)).await;
    for n in 1..Limits::DEVICES_PER_USER {
        report_as(&s, "vic", &format!("up-to-date-{n}"), 6).await?;
    }
    s.compact_to(2).await?;
    // One more takes the place of that user's oldest, and of nobody else's.
    report_as(&s, "vic", "newest", 6).await?;
    s.compact_to(4).await.map(drop)
}

pub(super) async fn devices_go_with_their_member(s: Session) -> Verdict {
    s.require_any_user()?;
    let (members, workspace) = (s.membership()?, &s.scope.workspace);
    six_versions(&s).await?;
    for (user, cursor) in [("ada", 5), ("vic", 2)] {
        members
            .set_member(workspace, &user.into(), Role::Viewer)
            .await?;
        report_as(&s, user, user, cursor).await?;
    }
    s.compact_to(2).await?;

    let vic = "vic".into();
    members.remove_member(workspace, &vic).await?;
    members.set_member(workspace, &vic, Role::Viewer).await?;
    report_as(&s, "vic", "another", 3).await?;
    s.compact_to(3).await?;

    // A gateway that has cached the role can pass on a report after the removal.
    members.remove_member(workspace, &vic).await?;
    report_as(&s, "vic", "late", 3).await?;
    s.compact_to(5).await.map(drop)
}

pub(super) async fn a_device_below_the_horizon_holds_up_no_compaction(s: Session) -> Verdict {
    six_versions(&s).await?;
    s.report("slow", 3).await?;
    s.compact_to(3).await?;
    s.report("made-up", 0).await?;
    s.report("slow", 6).await?;
    s.compact_to(6).await.map(drop)
}
