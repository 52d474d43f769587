use clap::Args;

use super::Db;
use crate::exit::CommandResult;

#[derive(Args)]
pub(crate) struct Inspect {
    #[command(flatten)]
    db: Db,
    /// A loopback address; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8788")]
    listen: String,
}

impl Inspect {
    #[cfg(feature = "server")]
    pub(crate) async fn run(self) -> CommandResult {
        use crate::backend::listen;

        let inspect = async |replica: &synclane::Replica| {
            let why = "the inspector asks for no password";
            let listener = listen::bind(&self.listen, Some(why)).await?;
            let stopped = crate::shutdown::requested()?;
            listen::announce(&listener)?;
            synclane::inspector::serve(replica.clone(), listener, stopped).await?;
            Ok(crate::exit::Outcome::Success)
        };
        self.db.with(inspect).await
    }

    #[cfg(not(feature = "server"))]
    pub(crate) async fn run(self) -> CommandResult {
        Err(crate::exit::feature_is_off("`inspect`", "server"))
    }
}
