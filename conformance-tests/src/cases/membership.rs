use synclane_core::{Member, Role};

use crate::session::Session;
use crate::verdict::{Verdict, same};

cases![
    a_member_is_added_changed_and_removed,
    members_are_listed_by_the_bytes_of_their_ids,
    members_belong_to_their_workspace,
    a_removal_shows_on_another_connection,
    members_survive_a_restart,
];

async fn set(s: &Session, user: &str, role: Role) -> Verdict {
    s.context
        .transcript
        .note(format!("make {user:?} {role} of {}", s.scope.workspace));
    Ok(s.membership()?
        .set_member(&s.scope.workspace, &user.into(), role)
        .await?)
}

async fn remove(s: &Session, user: &str) -> Verdict<bool> {
    s.context
        .transcript
        .note(format!("remove {user:?} from {}", s.scope.workspace));
    Ok(s.membership()?
        .remove_member(&s.scope.workspace, &user.into())
        .await?)
}

async fn role(s: &Session, user: &str) -> Verdict<Option<Role>> {
    Ok(s.membership()?
        .role(&s.scope.workspace, &user.into())
        .await?)
}

async fn members(s: &Session) -> Verdict<Vec<Member>> {
    Ok(s.membership()?.members(&s.scope.workspace).await?)
}

async fn a_member_is_added_changed_and_removed(s: Session) -> Verdict {
    same("a stranger has no role", None, role(&s, "ada").await?)?;
    for given in [Role::Editor, Role::Owner, Role::Viewer] {
        set(&s, "ada", given).await?;
        same(
            "the latest role counts",
            Some(given),
            role(&s, "ada").await?,
        )?;
    }
    same(
        "a member is listed once",
        [Member::new("ada", Role::Viewer)],
        members(&s).await?,
    )?;
    same(
        "a removal says whether there was a member",
        (true, false),
        (remove(&s, "ada").await?, remove(&s, "ada").await?),
    )?;
    same("a removed member has no role", None, role(&s, "ada").await?)
}

async fn members_are_listed_by_the_bytes_of_their_ids(s: Session) -> Verdict {
    let users = [
        "%",
        "Ada",
        "Bob",
        "ada",
        "o'neil@example.com",
        "\u{ff5e}",
        "\u{1f600}",
    ];
    for user in users.iter().rev() {
        set(&s, user, Role::Editor).await?;
    }
    same(
        "the members",
        users.map(|user| Member::new(user, Role::Editor)),
        members(&s).await?,
    )
}

async fn members_belong_to_their_workspace(s: Session) -> Verdict {
    let other = s.other_workspace();
    set(&s, "ada", Role::Owner).await?;
    same(
        "no role in another workspace",
        None,
        role(&other, "ada").await?,
    )?;
    same(
        "no members in another workspace",
        0,
        members(&other).await?.len(),
    )?;
    set(&other, "ada", Role::Viewer).await?;
    remove(&other, "ada").await?;
    same(
        "changes there do not count here",
        Some(Role::Owner),
        role(&s, "ada").await?,
    )
}

async fn a_removal_shows_on_another_connection(s: Session) -> Verdict {
    set(&s, "ada", Role::Editor).await?;
    let other = s.second_connection().await?;
    same("the role", Some(Role::Editor), role(&other, "ada").await?)?;
    remove(&s, "ada").await?;
    same(
        "the role after the removal",
        None,
        role(&other, "ada").await?,
    )
}

async fn members_survive_a_restart(s: Session) -> Verdict {
    set(&s, "ada", Role::Owner).await?;
    set(&s, "bob", Role::Editor).await?;
    remove(&s, "bob").await?;
    let s = s.restart().await?;
    same(
        "the members",
        [Member::new("ada", Role::Owner)],
        members(&s).await?,
    )
}
