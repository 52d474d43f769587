//! Random batches, judged by the provider and by a model of the merge rule.

mod rule;
mod script;

use synclane_core::Capability;
use tokio::time::Instant;

use self::rule::Model;
pub(crate) use self::script::Features;
use self::script::Script;
use crate::ops::{Value, fold, name};
use crate::session::Session;
use crate::verdict::{Failure, Stop, Verdict, failed, same, same_list};

pub(crate) async fn check(s: &Session, features: Features) -> Verdict {
    let seed = seed(s)?;
    let deadline = Instant::now() + s.context.settings.timeout / 2;
    // In the transcript too, for a failure by time-out or panic.
    s.context
        .transcript
        .pin(format!("random batches of SYNCLANE_SEED={seed}"));
    let mut rng = fastrand::Rng::with_seed(seed);
    for _ in 0..s.workload(8, 2) {
        let script = script::random(&mut rng, s.workload(20, 12), features, s);
        if let Some(failure) = failure_of(s, &script).await {
            let mut failure = shrink(s, script, failure, deadline).await;
            failure.seed = Some(seed);
            return Err(Stop::Failed(failure));
        }
    }
    Ok(())
}

pub(crate) fn seed(s: &Session) -> Verdict<u64> {
    match (s.context.settings.seed, std::env::var("SYNCLANE_SEED")) {
        (Some(seed), _) => Ok(seed),
        (None, Ok(text)) => text
            .parse()
            .map_err(|_| failed("SYNCLANE_SEED is a seed", "a whole number", text)),
        (None, Err(_)) => Ok(fastrand::u32(..).into()),
    }
}

/// Takes whatever step makes the script simpler and leaves it failing, until there
/// is none or time is up.
async fn shrink(
    s: &Session,
    mut script: Script,
    mut failure: Box<Failure>,
    deadline: Instant,
) -> Box<Failure> {
    let (mut next, mut progressed) = (0, false);
    loop {
        let Some(simpler) = script::simpler(&script).nth(next) else {
            match std::mem::take(&mut progressed) {
                true => next = 0,
                false => return failure,
            }
            continue;
        };
        match tokio::time::timeout_at(deadline, failure_of(s, &simpler)).await {
            Ok(Some(smaller)) => (script, failure, progressed) = (simpler, smaller, true),
            Ok(None) => next += 1,
            Err(_) => return failure,
        }
    }
}

async fn failure_of(s: &Session, script: &Script) -> Option<Box<Failure>> {
    s.context.transcript.take();
    let stop = play(&s.other_workspace(), script).await.err()?;
    match s.context.transcript.explain(stop) {
        Stop::Failed(failure) => Some(failure),
        Stop::Skipped(_) => None,
    }
}

async fn play(s: &Session, script: &Script) -> Verdict {
    let mut model = Model::default();
    for batch in script {
        let expected = model.push(batch);
        // Shrinking can lead to such a script, although none is generated.
        if model.relies_on_p20 && !s.info.has(Capability::ReplacedWrites) {
            return Ok(());
        }
        let results = s.push(batch.clone()).await?.results;
        if s.has_base_protocol_only {
            let received = results.iter().map(|result| result.status.is_success());
            same_list(
                "the last batch succeeds as in the model",
                expected.iter().map(|(status, _)| status.is_success()),
                received,
            )?;
        } else {
            let received: Vec<_> = results
                .iter()
                .map(|result| (result.status, result.version.map(|v| v.get())))
                .collect();
            same(
                "the last batch has the model's statuses and versions",
                expected,
                received,
            )?;
        }
    }
    let log = s.log().await?;
    same(
        "the folded log is the model's state",
        model.state(),
        fold(&log),
    )?;
    if s.has_base_protocol_only {
        return Ok(());
    }
    let logged = log
        .iter()
        .map(|change| (name(change), Value::of(change), change.stamp.clone()));
    same_list("the log is the model's", model.log(), logged)
}
