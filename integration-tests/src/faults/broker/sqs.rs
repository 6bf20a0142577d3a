//! SQS in the fault suite: a FIFO queue on the shared emulator.

use std::sync::atomic::{AtomicU32, Ordering};

use aws_sdk_sqs::Client;
use wirecall::BoxError;
use wirecall::transport::async_trait;

use super::{BrokerUnderTest, LEASE, OnDeadLetter, ProxiedAddress};
use crate::{Proxy, Sqs};

pub(super) struct SqsBroker {
    emulator: &'static Sqs,
    client: Client,
    /// The queue's name, without the `.fifo` suffix.
    name: String,
}

impl SqsBroker {
    pub(super) async fn new() -> Self {
        static QUEUES: AtomicU32 = AtomicU32::new(0);
        let emulator = Sqs::shared().await;
        // With this client registered, the producers in this process never look for real
        // credentials.
        wirecall::transport::register(wirecall::sqs::Sqs::new().client(emulator.client()));
        let name = format!("faults-{}", QUEUES.fetch_add(1, Ordering::Relaxed));
        Self { emulator, client: emulator.client(), name }
    }

    /// The dead-letter queue's URL, if it exists.
    async fn dead_letters(&self) -> Result<Option<String>, BoxError> {
        let request = self.client.get_queue_url().queue_name(format!("{}-dlq.fifo", self.name));
        match request.send().await.map_err(|error| error.into_service_error()) {
            Ok(response) => Ok(response.queue_url),
            Err(error) if error.is_queue_does_not_exist() => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

#[async_trait(?Send)]
impl BrokerUnderTest for SqsBroker {
    async fn proxied_address(&self) -> ProxiedAddress<'_> {
        let proxy = Box::new(Proxy::start(self.emulator.port()).await);
        ProxiedAddress::through(vec![proxy], |host| {
            format!(
                "net.sqs://us-east-1/{}.fifo?endpoint=http://{host}&visibility={LEASE:?}&wait=1s\
                 &request-timeout=2s",
                self.name
            )
        })
    }

    async fn read_dead_letters(
        &self,
        on_dead_letter: &mut OnDeadLetter<'_>,
    ) -> Result<(), BoxError> {
        let Some(url) = self.dead_letters().await? else { return Ok(()) };
        loop {
            let receive = self.client.receive_message().queue_url(&url).max_number_of_messages(10);
            let response =
                receive.wait_time_seconds(0).message_attribute_names("All").send().await?;
            if response.messages().is_empty() {
                return Ok(());
            }
            for letter in response.messages() {
                let attributes = letter.message_attributes();
                let fault = attributes.and_then(|it| it.get("wirecall-fault")?.string_value());
                let [body, fault] = [letter.body(), fault].map(Option::unwrap_or_default);
                on_dead_letter(body.as_bytes(), fault.as_bytes());
                let delete = self.client.delete_message().queue_url(&url);
                delete.set_receipt_handle(letter.receipt_handle.clone()).send().await?;
            }
        }
    }

    async fn delete_dead_letters(&self) -> Result<(), BoxError> {
        if let Some(url) = self.dead_letters().await? {
            self.client.delete_queue().queue_url(url).send().await?;
        }
        Ok(())
    }
}
