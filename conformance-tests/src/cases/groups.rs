use futures_util::future::try_join;
use synclane_core::OpStatus::{Applied, Conflict, Duplicate, Rejected, Superseded};
use synclane_core::{Capability, ConflictPolicy, GroupId, Operation, Page};

use crate::model::{self, Features};
use crate::ops::{Stamped, put, puts, versions};
use crate::session::{Session, in_parallel};
use crate::verdict::{Verdict, holds, same, same_list};

cases![
    a_group_has_adjacent_versions_and_its_id,
    a_rejected_member_holds_back_its_group,
    a_member_in_conflict_holds_back_its_group,
    a_member_that_merely_loses_does_not,
    no_page_splits_a_group,
    no_subscription_splits_a_group,
    a_group_as_large_as_a_batch_fits_a_page,
    no_reader_sees_part_of_a_group_being_written,
    random_batches_agree_with_a_model,
];

fn group(prefix: &str, size: usize) -> Vec<Operation> {
    let id = GroupId::random();
    puts(prefix, size)
        .into_iter()
        .map(|op| op.with_group(&id))
        .collect()
}

/// Checks that each page ends where one of the groups does.
fn end_between_groups(pages: &[Page], is_boundary: impl Fn(u64) -> bool) -> Verdict {
    let ends = pages.iter().filter_map(|page| page.changes.last());
    let whole = ends.map(|change| change.version.get()).all(is_boundary);
    let listed: Vec<_> = pages.iter().map(|page| versions(&page.changes)).collect();
    holds(
        "no page splits a group",
        whole,
        "pages that end where groups do",
        listed,
    )
}

async fn a_group_has_adjacent_versions_and_its_id(s: Session) -> Verdict {
    let ops = [
        put("a", "{}").with_group("g"),
        put("alone", "{}"),
        put("tasks/b", "{}").with_group("g"),
    ];
    s.write(ops.clone()).await?;
    let log = s.log().await?;
    let members: Vec<_> = log
        .iter()
        .filter(|change| change.group == Some("g".into()))
        .collect();
    same(
        "the members carry the group's id",
        ["a", "b"],
        Vec::from_iter(members.iter().map(|c| c.key.as_str())),
    )?;
    same(
        "nothing comes between them",
        members[0].version.next(),
        members[1].version,
    )?;
    s.push_expecting(
        "a repeated group changes nothing",
        ops.map(|op| (op, Duplicate)),
    )
    .await
    .map(drop)
}

async fn a_rejected_member_holds_back_its_group(s: Session) -> Verdict {
    let held = put("a", "{}").clock(9).with_group("g");
    let batch = [
        (held.clone(), Rejected),
        (put("bad", "[]").with_group("g"), Rejected),
        (put("b", "{}").with_group("g"), Rejected),
        (put("a", r#"{"v":1}"#).with_group("h"), Applied),
        (put("alone", "{}"), Applied),
    ];
    s.push_expecting("the group is held back, and nothing else", batch)
        .await?;
    s.expect_state(
        "nothing of the group is there",
        &[("a", r#"{"v":1}"#), ("alone", "{}")],
    )
    .await?;
    s.expect_head("the group took no versions", 2).await?;
    s.send_expecting(
        "a member that was held back can be sent again",
        held,
        Applied,
    )
    .await
    .map(drop)
}

async fn a_member_in_conflict_holds_back_its_group(s: Session) -> Verdict {
    s.require(Capability::Patch)?;
    s.write([put("k", "{}")]).await?;
    let contested = put("k", r#"{"v":1}"#)
        .by("b")
        .clock(2)
        .with_policy(ConflictPolicy::Manual);
    let batch = [
        (put("a", "{}").by("b").with_group("g"), Conflict),
        (contested.with_group("g"), Conflict),
    ];
    s.push_expecting("the group is held back", batch.clone())
        .await?;
    s.push_expecting("so is its repeat", batch).await?;
    s.expect_head("nothing of the group is logged", 1).await
}

async fn a_member_that_merely_loses_does_not(s: Session) -> Verdict {
    s.write([put("k", "{}").clock(5)]).await?;
    let batch = [
        (put("k", r#"{"v":1}"#).with_group("g"), Superseded),
        (put("a", "{}").with_group("g"), Applied),
    ];
    s.push_expecting("the rest of the group applies", batch)
        .await?;
    s.expect_state(
        "the rest of the group is there",
        &[("k", "{}"), ("a", "{}")],
    )
    .await
}

async fn write_groups(s: &Session) -> Verdict<impl Fn(u64) -> bool + Copy + use<>> {
    s.write([puts("a", 1), group("b", 4), group("c", 3), puts("d", 1)].concat())
        .await?;
    Ok(|version| [1, 5, 8, 9].contains(&version))
}

async fn no_page_splits_a_group(s: Session) -> Verdict {
    let is_boundary = write_groups(&s).await?;
    for limit in 1..=7 {
        let pages = s.pages(s.after(0).with_limit(limit)).await?;
        end_between_groups(&pages, is_boundary)?;
        same_list(
            "the pages have every change",
            1..=9,
            pages.iter().flat_map(|page| versions(&page.changes)),
        )?;
    }
    Ok(())
}

async fn no_subscription_splits_a_group(s: Session) -> Verdict {
    let mut live = s.subscribe(s.after(0).with_limit(2));
    live.next().await?;
    let is_boundary = write_groups(&s).await?;
    end_between_groups(&live.pages_to(9).await?, is_boundary)?;
    end_between_groups(
        &s.subscribe(s.after(0).with_limit(2)).pages_to(9).await?,
        is_boundary,
    )
}

async fn a_group_as_large_as_a_batch_fits_a_page(s: Session) -> Verdict {
    let limits = s.limits();
    let size = limits
        .batch_ops
        .min(limits.batch_bytes.min(limits.page_bytes) / 512)
        .min(s.workload(10_000, 40));
    s.write(puts("before", 1)).await?;
    s.write(group("k", size)).await?;
    let pages = s.pages(s.after(0).with_limit(3)).await?;
    end_between_groups(&pages, |version| version == 1 || version == size as u64 + 1)?;
    same(
        "the pages have every change",
        size + 1,
        pages.iter().map(|page| page.changes.len()).sum::<usize>(),
    )
}

async fn no_reader_sees_part_of_a_group_being_written(s: Session) -> Verdict {
    let (writers, rounds, size) = (3, s.workload(10, 3), 5);
    let writing = in_parallel((0..writers).map(|writer| {
        let s = s.clone();
        async move {
            for round in 0..rounds {
                s.write(group(&format!("w{writer}-{round}-"), size)).await?;
            }
            Ok(())
        }
    }));
    let reading = async {
        let mut request = s.after(0);
        while request.cursor.get() < (writers * rounds * size) as u64 {
            let page = s.pull(request.clone()).await?;
            let sizes: Vec<_> = page
                .changes
                .chunk_by(|a, b| a.group == b.group)
                .map(<[_]>::len)
                .collect();
            holds(
                "a group is seen whole",
                sizes.iter().all(|seen| *seen == size),
                format!("groups of {size}"),
                sizes,
            )?;
            request.advance(&page);
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
        Ok(())
    };
    try_join(writing, reading).await.map(drop)
}

async fn random_batches_agree_with_a_model(s: Session) -> Verdict {
    model::check(
        &s,
        Features {
            patches: s.info.has(Capability::Patch),
            groups: true,
        },
    )
    .await
}
