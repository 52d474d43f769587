//! Scripts that were written for the released command still find what they use.

use std::collections::BTreeSet;

use super::builds;
use crate::support::*;

/// The options, environment variables and subcommands that a help text names.
fn names(help: &str) -> BTreeSet<&str> {
    let words = help.split(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c));
    let names = words.filter(|word| word.starts_with("--") || word.starts_with("SYNCLANE_"));
    names.chain(subcommands(help)).collect()
}

fn subcommands(help: &str) -> impl Iterator<Item = &str> {
    let lines = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = lines.map_while(|line| line.split_whitespace().next());
    names.filter(|name| *name != "help")
}

#[tokio::test]
#[ignore = "needs the released command"]
async fn every_released_subcommand_option_and_variable_is_still_there() {
    let site = Site::new();
    let [released, current] = builds(&site);
    let overview = released.run("--help").await;
    let mut lines = Vec::from_iter(subcommands(&overview).map(|name| format!("{name} --help")));
    assert!(lines.len() > 20, "{overview}");
    lines.push("--help".into());
    for line in lines {
        let (before, now) = (released.run(&line).await, current.run(&line).await);
        let gone = &names(&before) - &names(&now);
        assert!(gone.is_empty(), "`synclane {line}` has lost {gone:?}");
    }
}
