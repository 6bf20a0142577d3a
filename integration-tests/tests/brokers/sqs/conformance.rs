//! The conformance suite, on standard and FIFO queues.
//!
//! With `WIRECALL_SQS_REGION` set, it runs on that region of a real account, and leaves its queues.

use std::env;

use wirecall_conformance::{Fixture, Network, async_trait};
use wirecall_integration_tests::{Proxy, Sqs, SqsMock};

/// These times are short, because cases wait for a dead worker's visibility timeouts and for its
/// last polls.
const OPTIONS: &str = "visibility=4s&wait=1s";

enum Account {
    /// The emulator, behind the mock that refuses what AWS would refuse.
    Emulated {
        emulator: &'static Sqs,
        proxy: Proxy,
        _mock: SqsMock,
    },
    Real {
        region: String,
    },
}

struct SqsFixture {
    account: Account,
    suffix: &'static str,
}

impl SqsFixture {
    async fn ending_in(suffix: &'static str) -> Self {
        if let Ok(region) = env::var("WIRECALL_SQS_REGION") {
            return Self { account: Account::Real { region }, suffix };
        }
        let emulator = Sqs::external_or_shared().await;
        let mock = SqsMock::start(emulator).await;
        let proxy = Proxy::start(mock.port()).await;
        Self { account: Account::Emulated { emulator, proxy, _mock: mock }, suffix }
    }

    fn address(&self, name: &str) -> String {
        let name = format!("{name}{}", self.suffix);
        match &self.account {
            Account::Emulated { proxy, .. } => {
                format!("net.sqs:///{name}?endpoint=http://127.0.0.1:{}&{OPTIONS}", proxy.port())
            }
            Account::Real { region } => format!("real.sqs://{region}/{name}?{OPTIONS}"),
        }
    }
}

#[async_trait]
impl Fixture for SqsFixture {
    fn register(&self) {
        let sqs = wirecall::sqs::Sqs::new();
        wirecall::transport::register(match &self.account {
            Account::Emulated { emulator, .. } => sqs.client(emulator.client()),
            // A scheme of its own keeps the other tests on the emulator.
            Account::Real { .. } => sqs.scheme("real.sqs"),
        });
    }

    async fn queue(&self, name: &str) -> String {
        self.address(name)
    }

    fn dead_letters(&self, name: &str) -> String {
        self.address(&format!("{name}-dlq"))
    }

    fn missing_queue(&self, name: &str) -> String {
        self.address(name)
    }

    fn network(&self) -> Option<&dyn Network> {
        match &self.account {
            Account::Emulated { .. } => Some(self),
            Account::Real { .. } => None,
        }
    }
}

#[async_trait]
impl Network for SqsFixture {
    async fn cut(&self) {
        if let Account::Emulated { proxy, .. } = &self.account {
            proxy.cut();
        }
    }

    async fn set_reachable(&self, reachable: bool) {
        if let Account::Emulated { proxy, .. } = &self.account {
            proxy.refuse(!reachable);
        }
    }
}

mod standard {
    wirecall_conformance::suite!(super::SqsFixture::ending_in("").await);
}

mod fifo {
    wirecall_conformance::suite!(super::SqsFixture::ending_in(".fifo").await);
}
