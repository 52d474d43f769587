//! Random writes, grants, moves and subscriptions, with readers that stop at any page.

use fastrand::Rng;
use synclane_core::{Operation, RecordKey, Role};

use crate::model::seed;
use crate::ops::delete;
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::session::Session;
use crate::verdict::{Stop, Verdict};

const USERS: [User; 3] = [ADA, BOB, CYD];
const LISTS: [&str; 3] = ["trip", "chores", "party"];
const TODOS: [&str; 4] = ["tent", "rope", "soap", "cake"];
const CHANNELS: [&str; 2] = ["lobby", "attic"];

pub(super) async fn random_histories_agree_with_a_model(s: Session) -> Verdict {
    let seed = seed(&s)?;
    (s.context.transcript).pin(format!("random histories of SYNCLANE_SEED={seed}"));
    play(&s, Rng::with_seed(seed)).await.map_err(|mut stop| {
        if let Stop::Failed(failure) = &mut stop {
            failure.seed = Some(seed);
        }
        stop
    })
}

async fn play(s: &Session, mut rng: Rng) -> Verdict {
    let mut t = Team::new(s.clone()).await?;
    let lists = LISTS
        .into_iter()
        .zip(USERS)
        .map(|(key, user)| list(key, user));
    let channels = CHANNELS
        .into_iter()
        .zip(USERS)
        .map(|(key, user)| channel(key, user));
    t.write(SERVER, Vec::from_iter(lists.chain(channels)))
        .await?;
    let mut readers = Vec::from_iter(
        USERS
            .map(Reader::of)
            .into_iter()
            .chain(USERS.map(Reader::scanning)),
    );
    let can_compact = s.compaction().is_ok() && !s.context.settings.keeps_own_retention;

    for round in 0..s.workload(80, 30) {
        let (user, ops) = batch(&mut rng, &t, round);
        t.push(user, ops).await?;
        let index = rng.usize(..readers.len());
        let reader = &mut readers[index];
        reader.limit = rng.usize(1..6);
        match rng.u8(..20) {
            0..3 => reader.subscribe(pick(&mut rng, &CHANNELS)),
            3 => reader.unsubscribe(pick(&mut rng, &CHANNELS)),
            4 => *reader = Reader::scanning(reader.user),
            5..9 => {
                t.sync("a reader at the head holds what the model says", reader)
                    .await?
            }
            9 if can_compact && rng.bool() => drop(s.compact(Session::no_retention()).await?),
            _ => {}
        }
        for _ in 0..rng.usize(..3) {
            t.step(reader).await?;
        }
    }
    for reader in &mut readers {
        reader.limit = 10;
        t.sync("a reader at the head holds what the model says", reader)
            .await?;
    }
    Ok(())
}

/// A few writes, mostly by someone who may make them.
fn batch(rng: &mut Rng, t: &Team, round: usize) -> (User, Vec<Operation>) {
    let home = pick(rng, &LISTS);
    let owners = t.users_with(Role::Owner, &RecordKey::new("lists", home));
    let author = match rng.u8(..4) {
        0 => SERVER,
        1 => pick(rng, &USERS),
        _ => rng.choice(owners).unwrap_or(SERVER),
    };
    let group = (rng.u8(..4) == 0).then(|| format!("g{round}").into());
    let mut ops = Vec::from_iter((0..rng.usize(1..5)).map(|_| write(rng, author, home)));
    ops.iter_mut().for_each(|op| op.group.clone_from(&group));
    (author, ops)
}

fn write(rng: &mut Rng, author: User, home: &str) -> Operation {
    let (user, item, room) = (pick(rng, &USERS), pick(rng, &TODOS), pick(rng, &CHANNELS));
    let author = if author == SERVER { user } else { author };
    match rng.u8(..30) {
        0..2 => list(home, author),
        2 => delete(&format!("lists/{home}")),
        3..5 => set(&format!("lists/{home}"), "is_public", rng.bool()),
        5..9 => grant(home, user, pick(rng, &["viewer", "editor", "owner"])),
        9..11 => revoke(home, user),
        11..15 => todo(item, home),
        15..17 => move_todo(item, pick(rng, &LISTS)),
        17 => edit(&format!("todos/{item}")),
        18 => delete(&format!("todos/{item}")),
        19..22 => comment(pick(rng, &["note", "reply"]), item, author),
        22 => assign(item, user, pick(rng, &["lead", "member"])),
        23 => draft("poem", user),
        24..26 => invite(room, user),
        26 => delete(&format!("channel_members/{room}_{user}")),
        _ => message(pick(rng, &["hi", "hey", "bye"]), room),
    }
}

fn pick(rng: &mut Rng, choices: &[&'static str]) -> &'static str {
    choices[rng.usize(..choices.len())]
}
