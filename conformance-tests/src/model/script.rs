//! Making random batches over a tiny space, where writes meet often, and making them simpler.

use fastrand::Rng;
use synclane_core::ConflictPolicy::{ClientWins, Lww, Manual, ServerWins};
use synclane_core::{Capability, OpId, Operation};

use super::rule::Model;
use crate::ops::{Stamped, delete, patch, put};
use crate::session::Session;

/// What the batches may use besides puts, deletes and repeats.
#[derive(Clone, Copy, Default)]
pub(crate) struct Features {
    pub(crate) patches: bool,
    pub(crate) groups: bool,
}

/// Batches, in the order in which they are pushed.
pub(super) type Script = Vec<Vec<Operation>>;

pub(super) fn random(rng: &mut Rng, batches: usize, features: Features, s: &Session) -> Script {
    let (mut model, mut script) = (Model::default(), Script::new());
    for _ in 0..batches {
        let (mut batch, mut group) = (Vec::new(), None);
        for _ in 0..rng.usize(1..=s.limits().batch_ops.clamp(1, 5)) {
            let earlier: Vec<_> = script.iter().flatten().chain(&batch).collect();
            let mut op = operation(rng, &model, features);
            match (rng.u8(..20), rng.choice(earlier)) {
                (0..2, Some(earlier)) => op = earlier.clone(),
                (2, Some(earlier)) if !s.has_base_protocol_only => op = op.id(&earlier.stamp.op_id),
                (3, _) if !s.has_base_protocol_only => op = put(&op.key, "[]").id(&op.stamp.op_id),
                _ => {}
            }
            if features.groups && rng.u8(..3) == 0 {
                group = (rng.u8(..4) > 0).then(|| uuid(rng).as_str().into());
            }
            op.group.clone_from(&group);
            batch.push(op);
        }
        let mut next = model.clone();
        next.push(&batch);
        if !next.relies_on_p20 || s.info.has(Capability::ReplacedWrites) {
            model = next;
            script.push(batch);
        }
    }
    script
}

fn operation(rng: &mut Rng, model: &Model, features: Features) -> Operation {
    let key = pick(rng, ["k1", "k2", "k3"]);
    let field =
        |rng: &mut Rng, name: &str| format!(r#""{name}":{}"#, pick(rng, ["0", "1", "null"]));
    let (x, y) = (field(rng, "x"), field(rng, "y"));
    let object = pick(
        rng,
        [
            format!("{{{x}}}"),
            format!("{{{y}}}"),
            format!("{{{x},{y}}}"),
        ],
    );
    let op = match rng.u8(..if features.patches { 12 } else { 5 }) {
        0 => delete(key),
        1..5 => put(key, &object),
        5 => patch(key, &format!("{{{x}}}")).unsetting(&["y"]),
        6 => patch(key, "{}").unsetting(&["x"]),
        _ => patch(key, &object),
    };

    // The author saw the record as it is, or a few writes ago.
    let (base, clock) = model
        .revisions(key)
        .get(rng.usize(..3))
        .copied()
        .unwrap_or_default();
    let op = op
        .by(pick(rng, ["a", "b", "c"]))
        .time(rng.u32(..3))
        .clock(clock + 1)
        .id(&uuid(rng));
    match (features.patches, rng.u8(..5)) {
        (false, _) => op,
        (true, 0) => op.with_policy(pick(rng, [Lww, ServerWins, ClientWins, Manual])),
        (true, 1) => op.with_base_version(base),
        (true, _) => op
            .with_base_version(base)
            .with_policy(pick(rng, [Lww, ServerWins, ClientWins, Manual])),
    }
}

fn pick<T: Clone, const N: usize>(rng: &mut Rng, options: [T; N]) -> T {
    options[rng.usize(..N)].clone()
}

/// An id that the seed decides, since ids settle ties.
fn uuid(rng: &mut Rng) -> OpId {
    let (a, b, c) = (rng.u32(..), rng.u16(..), rng.u64(..1 << 48));
    format!("{a:08x}-{b:04x}-4000-8000-{c:012x}").into()
}

/// The scripts that are one step simpler, the boldest steps first.
pub(super) fn simpler(script: &Script) -> impl Iterator<Item = Script> {
    let edited = |edit: &dyn Fn(&mut Script)| {
        let mut simpler = script.clone();
        edit(&mut simpler);
        simpler.retain(|batch| !batch.is_empty());
        simpler
    };
    let places = || {
        script
            .iter()
            .enumerate()
            .flat_map(|(b, batch)| (0..batch.len()).map(move |o| (b, o)))
    };
    let plainer: [fn(&mut Operation); 2] =
        [|op| op.on_conflict = None, |op| op.base_version = None];

    let halved = edited(&|script| script.truncate(script.len() / 2));
    let less_a_batch = (0..script.len())
        .rev()
        .map(move |b| edited(&|script| script[b].clear()));
    let less_an_op = places().map(move |(b, o)| edited(&|script| drop(script[b].remove(o))));
    let ungrouped = (0..script.len())
        .map(move |b| edited(&|script| script[b].iter_mut().for_each(|op| op.group = None)));
    let less_an_option = places()
        .flat_map(move |(b, o)| plainer.map(|plain| edited(&|script| plain(&mut script[b][o]))));
    let steps = std::iter::once(halved)
        .chain(less_a_batch)
        .chain(less_an_op)
        .chain(ungrouped)
        .chain(less_an_option);
    steps.filter(move |simpler| simpler != script)
}
