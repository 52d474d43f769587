use crate::ops::{filler, names, put, puts, versions};
use crate::session::Session;
use crate::verdict::{Verdict, holds, same, same_list, skip_if};

cases![
    pages_of_any_size_add_up_to_the_log,
    a_pull_starts_after_its_cursor,
    a_pull_at_the_head_is_empty,
    a_page_states_the_head,
    a_filter_that_matches_little_still_moves_the_cursor,
    a_limit_out_of_range_is_clamped,
    a_page_is_bounded_in_count,
    a_page_is_bounded_in_bytes,
];

async fn pages_of_any_size_add_up_to_the_log(s: Session) -> Verdict {
    s.write(puts("a", 7)).await?;
    s.write(puts("b", 5)).await?;
    for limit in [1, 2, 5, 11, 12, 13] {
        let pages = s.pages(s.after(0).with_limit(limit)).await?;
        let sizes: Vec<_> = pages.iter().map(|page| page.changes.len()).collect();
        let bounded = sizes.iter().all(|size| *size <= limit);
        holds(
            "a page keeps to the limit asked for",
            bounded,
            format!("at most {limit} each"),
            sizes,
        )?;
        let listed = pages.iter().flat_map(|page| versions(&page.changes));
        same_list(
            &format!("pages of {limit} have every change once"),
            1..=12,
            listed,
        )?;
    }
    Ok(())
}

async fn a_pull_starts_after_its_cursor(s: Session) -> Verdict {
    s.write(puts("k", 4)).await?;
    for cursor in 0..4 {
        same_list(
            "the changes after the cursor",
            cursor + 1..=4,
            versions(&s.read(s.after(cursor)).await?),
        )?;
    }
    Ok(())
}

async fn a_pull_at_the_head_is_empty(s: Session) -> Verdict {
    s.write(puts("k", 3)).await?;
    let page = s.pull(s.after(3)).await?;
    same(
        "the changes, cursor and `hasMore`",
        (0, 3, false),
        (page.changes.len(), page.next_cursor.get(), page.has_more),
    )
}

async fn a_page_states_the_head(s: Session) -> Verdict {
    s.write(puts("k", 3)).await?;
    let page = s.pull(s.after(0).with_limit(1)).await?;
    skip_if(
        page.head.is_none(),
        "the provider's pages leave out the head",
    )?;
    same(
        "the head is the workspace's, and not the page's",
        Some(3.into()),
        page.head,
    )
}

async fn a_filter_that_matches_little_still_moves_the_cursor(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let gap = s.workload(60, 15);
    s.write(
        [
            puts("a", gap),
            puts("tasks/t", 1),
            puts("b", gap),
            puts("tasks/u", 3),
            puts("c", gap),
        ]
        .concat(),
    )
    .await?;
    for (table, expected) in [
        (
            "tasks",
            &["tasks/t0", "tasks/u0", "tasks/u1", "tasks/u2"][..],
        ),
        ("threads", &[]),
    ] {
        let pages = s
            .pages(s.after(0).with_limit(2).with_tables([table]))
            .await?;
        let found: Vec<_> = pages.iter().flat_map(|page| names(&page.changes)).collect();
        same("every match is found, however far apart", expected, found)?;
        let end = pages.last().map(|page| page.next_cursor.get() as usize);
        same("the cursor ends at the head", Some(3 * gap + 4), end)?;
    }
    Ok(())
}

async fn a_limit_out_of_range_is_clamped(s: Session) -> Verdict {
    s.require_full_protocol()?;
    s.write(puts("k", 3)).await?;
    for limit in [0, s.limits().page_changes.saturating_add(1), usize::MAX] {
        let changes = s.read(s.after(0).with_limit(limit)).await?;
        same_list(
            &format!("a limit of {limit} still reads the log"),
            1..=3,
            versions(&changes),
        )?;
    }
    Ok(())
}

async fn a_page_is_bounded_in_count(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let most = s.limits().page_changes;
    s.require_room(most, 0)?;
    s.write(puts("k", most + 1)).await?;
    // Every page is checked against the stated limit as it is read.
    let changes = s.read(s.after(0).with_limit(most * 2)).await?;
    same_list(
        "the pages have every change",
        1..=most as u64 + 1,
        versions(&changes),
    )
}

async fn a_page_is_bounded_in_bytes(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let limits = s.limits();
    let each = limits.payload_bytes.min(limits.page_bytes / 4).max(8);
    let count = limits.page_bytes / each + 2;
    s.require_room(count, limits.page_bytes)?;
    s.write(Vec::from_iter(
        (0..count).map(|n| put(&format!("k{n}"), &filler(each))),
    ))
    .await?;

    let pages = s.pages(s.after(0)).await?;
    for page in &pages {
        let bytes = page.changes.len() * each;
        let expected = format!("at most {} bytes", limits.page_bytes);
        holds(
            "a page keeps to the stated bytes",
            bytes <= limits.page_bytes,
            expected,
            bytes,
        )?;
    }
    same_list(
        "the pages have every change",
        1..=count as u64,
        pages.iter().flat_map(|page| versions(&page.changes)),
    )
}
