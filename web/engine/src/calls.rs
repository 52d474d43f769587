//! The methods that can be called.

use serde::{Deserialize, Serialize};
use synclane_client::binding::{self, Mutation, WriteToken};
use synclane_client::{Entry, Replica, key_between};
use synclane_core::{RecordKey, Result};

use crate::host::Host;
use crate::json::{parse, text};
use crate::reads;
use crate::remote::Remote;

/// Runs a method, and gives its result as JSON.
pub(crate) async fn call(
    replica: &Replica,
    host: &Host,
    method: &str,
    arguments: &str,
    request: Option<&str>,
) -> Result<String> {
    if let Some(mutation) = Mutation::parse(method, arguments)? {
        return binding::mutate(replica, mutation, request.map(parse).transpose()?).await;
    }
    let provider = || parse::<Remote>(arguments)?.provider(host);
    match method {
        "preview" => return text(&binding::preview(replica, parse(arguments)?).await?),
        "settled" => return settled(replica, parse(arguments)?).await,
        "sortKey" => return text(&replica.sort_key().await?),
        "keyBetween" => {
            let Neighbours { before, after } = parse(arguments)?;
            return text(&key_between(before.as_deref(), after.as_deref())?);
        }
        "sync" => return text(&replica.sync(&provider()?).await?),
        "verify" => return text(&replica.verify(&provider()?).await?),
        "repair" => return text(&replica.repair(&provider()?).await?),
        "connect" => replica.connect(provider()?),
        "disconnect" => replica.disconnect().await,
        "networkIsBack" => replica.network_is_back(),
        "credentialsChanged" => replica.credentials_changed(),
        "subscriptionLoaded" => {
            let RecordKey { table, key } = parse(arguments)?;
            replica.subscription_loaded(&table, &key).await?;
        }
        "outbox.waitForRoom" => replica.outbox().wait_for_room().await?,
        _ => return Ok(reads::read(replica, method, arguments).await?.0),
    }
    text(&())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Neighbours {
    before: Option<String>,
    after: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settled {
    token: WriteToken,
}

async fn settled(replica: &Replica, arguments: Settled) -> Result<String> {
    #[derive(Serialize)]
    struct Settlement {
        confirmed: bool,
        entries: Vec<Entry>,
    }

    let settlement = arguments.token.handle(replica).settled().await?;
    text(&Settlement {
        confirmed: settlement.is_confirmed(),
        entries: settlement.entries,
    })
}
