//! The chat itself. Nothing here knows whether there is a network.

use serde::{Deserialize, Serialize};
use synclane::{Collection, Hlc, Live, Replica, Result, WriteHandle};

#[derive(Serialize, Deserialize)]
struct Thread {
    title: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Message {
    thread_id: String,
    /// Sorts after every message that its author had seen, and the same way on every
    /// device. Neither a counter nor the wall clock can promise both.
    position: Hlc,
    pub(crate) author: String,
    pub(crate) text: String,
}

pub(crate) struct Chat {
    pub(crate) replica: Replica,
    author: String,
    threads: Collection<Thread>,
    messages: Collection<Message>,
}

impl Chat {
    pub(crate) fn new(replica: Replica, author: &str) -> Self {
        Self {
            author: author.into(),
            threads: replica.collection("threads"),
            messages: replica.collection("messages"),
            replica,
        }
    }

    /// Starts a thread and gives its id. No device ever sees it without its first message.
    pub(crate) async fn start(&self, title: &str, text: &str) -> Result<String> {
        let id = self.replica.sort_key().await?.to_string();
        let (key, message) = self.compose(&id, text).await?;
        let title = title.into();

        let mut transaction = self.replica.transaction().await?;
        transaction
            .put(&self.threads, &id, &Thread { title })
            .await?;
        transaction.put(&self.messages, &key, &message).await?;
        transaction.commit().await?;
        Ok(id)
    }

    pub(crate) async fn say(&self, thread: &str, text: &str) -> Result<WriteHandle> {
        let (key, message) = self.compose(thread, text).await?;
        self.messages.put(&key, &message).await
    }

    /// Deletes a thread. Its messages go too, even those that this device never saw.
    pub(crate) async fn delete(&self, thread: &str) -> Result<WriteHandle> {
        self.threads.delete(thread).await
    }

    /// A thread's messages in order, now and whenever they change.
    pub(crate) fn watch(&self, thread: &str) -> Live<Result<Vec<Message>>> {
        let sql = "SELECT payload FROM messages WHERE thread_id = ? ORDER BY position";
        self.replica.query(sql).bind(thread).watch()
    }

    async fn compose(&self, thread: &str, text: &str) -> Result<(String, Message)> {
        let message = Message {
            thread_id: thread.into(),
            position: self.replica.sort_key().await?,
            author: self.author.clone(),
            text: text.into(),
        };
        // A sort key ends in the device's id, so it is unique and can be the record's key too.
        Ok((message.position.to_string(), message))
    }
}
