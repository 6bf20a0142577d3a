//! Legal contracts that the macro could easily get wrong. The generated code must also cause no warning.

#![deny(warnings, missing_docs, unused_qualifications, clippy::pedantic)]

use wirecall::{Context, Fault, Message};

use crate::shop::{CallLog, TestQueue};

#[tokio::test(start_paused = true)]
async fn raw_identifiers_lose_their_prefix_on_the_wire() {
    #[wirecall::contract]
    trait r#Robot {
        #[one_way]
        async fn r#move(&self, r#type: String, r#in: u8) -> Result<(), Fault>;
    }

    impl Robot for CallLog {
        async fn r#move(&self, r#type: String, r#in: u8) -> Result<(), Fault> {
            self.write(format!("{type} {in}"));
            Ok(())
        }
    }

    let call_log = CallLog::default();
    let queue = TestQueue::serving(RobotService::new(call_log.clone())).await;
    queue.client::<RobotClient>().r#move("walk".into(), 3).await.unwrap();
    queue.idle().await;

    assert_eq!(queue.sent()[0].op(), Some("Robot.move"));
    assert_eq!(queue.sent()[0].body(), r#"{"type":"walk","in":3}"#);
    assert_eq!(call_log.lines(), ["walk 3"]);
}

#[tokio::test(start_paused = true)]
async fn parameters_may_have_the_names_that_generated_code_uses() {
    #[wirecall::contract]
    trait Names {
        #[one_way]
        async fn all(&self, _: &Context, cx: u8, body: u8, index: u8, f: u8) -> Result<(), Fault>;
        #[one_way]
        async fn whole(&self, context: &Context, #[body] cx: u8) -> Result<(), Fault>;
    }

    impl Names for CallLog {
        async fn all(&self, _: &Context, cx: u8, body: u8, index: u8, f: u8) -> Result<(), Fault> {
            self.write(format!("{cx} {body} {index} {f}"));
            Ok(())
        }

        async fn whole(&self, context: &Context, cx: u8) -> Result<(), Fault> {
            self.write(format!("{} {cx}", context.attempt()));
            Ok(())
        }
    }

    let call_log = CallLog::default();
    let queue = TestQueue::serving(NamesService::new(call_log.clone())).await;
    queue.client::<NamesClient>().all(1, 2, 3, 4).await.unwrap();
    queue.client::<NamesClient>().whole(5).await.unwrap();
    queue.idle().await;

    assert_eq!(call_log.lines(), ["1 2 3 4", "1 5"]);
}

#[tokio::test(start_paused = true)]
async fn an_operation_without_parameters_is_an_empty_object() {
    #[wirecall::contract]
    trait Timer {
        #[one_way]
        async fn tick(&self) -> Result<(), Fault>;
    }

    impl Timer for CallLog {
        async fn tick(&self) -> Result<(), Fault> {
            self.write("tick");
            Ok(())
        }
    }

    let call_log = CallLog::default();
    let queue = TestQueue::serving(TimerService::new(call_log.clone())).await;
    queue.client::<TimerClient>().tick().await.unwrap();
    queue.deliver(Message::new(r#"{"added":"later"}"#)).await;

    assert_eq!(queue.sent()[0].body(), "{}");
    assert_eq!(call_log.lines(), ["tick"; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_supertrait_binds_the_implementation_and_may_share_a_methods_name() {
    trait Named {
        fn greet(&self) -> &'static str;
    }

    #[wirecall::contract]
    trait Greeter: Named + Clone {
        #[one_way]
        async fn greet(&self) -> Result<(), Fault>;
    }

    impl Named for CallLog {
        fn greet(&self) -> &'static str {
            "hello"
        }
    }

    impl Greeter for CallLog {
        async fn greet(&self) -> Result<(), Fault> {
            self.write(Named::greet(self));
            Ok(())
        }
    }

    let call_log = CallLog::default();
    let queue = TestQueue::serving(GreeterService::new(call_log.clone())).await;
    queue.client::<GreeterClient>().greet().await.unwrap();
    queue.idle().await;

    assert_eq!(call_log.lines(), ["hello"]);
}

#[tokio::test(start_paused = true)]
async fn a_contract_may_come_from_a_declarative_macro() {
    macro_rules! sink {
        ($(#[$meta:meta])* $name:ident as $wire:literal, $cx:ty, $value:ident: $ty:ty => $ret:ty) => {
            #[wirecall::contract(name = $wire)]
            trait $name {
                $(#[$meta])*
                async fn put(&self, cx: $cx, $value: $ty) -> $ret;
            }
        };
    }

    macro_rules! returning {
        ($unit:ty) => {
            sink!(#[one_way] Numbers as "Sink", &Context, body: Vec<u8> => Result<$unit, Fault>);
        };
    }

    returning!(());

    impl Numbers for CallLog {
        async fn put(&self, _: &Context, body: Vec<u8>) -> Result<(), Fault> {
            self.write(format!("{body:?}"));
            Ok(())
        }
    }

    let call_log = CallLog::default();
    let queue = TestQueue::serving(NumbersService::new(call_log.clone())).await;
    queue.client::<NumbersClient>().put(vec![1, 2]).await.unwrap();
    queue.idle().await;

    assert_eq!(queue.sent()[0].op(), Some("Sink.put"));
    assert_eq!(call_log.lines(), ["[1, 2]"]);
}

/// These contracts only have to compile. They are public, so that `missing_docs` looks at them.
pub mod compiling {
    /// A module with its own meanings for the usual names.
    pub mod shadowed {
        /// The usual name of a type parameter.
        #[derive(Debug, serde::Serialize, serde::Deserialize)]
        pub struct T;
        /// The application's own result.
        pub type Result<V> = std::result::Result<V, wirecall::Fault>;
        /// Not the standard one.
        pub type Box = u8;
        /// This name is not the standard one either.
        pub type Option = u8;
        /// This name is not the standard one either.
        pub trait Send {}

        /// Uses them all.
        #[wirecall::contract]
        pub trait Shadowed {
            /// Takes an object.
            #[one_way]
            async fn put(&self, value: T, boxed: Box, option: Option) -> Result<()>;
            /// Takes a body, and replies.
            async fn swap(&self, #[body] value: T) -> Result<T>;
        }
    }

    /// A module with no names in scope at all.
    #[no_implicit_prelude]
    pub mod bare {
        use ::wirecall as renamed;

        /// Finds wirecall under another name.
        #[renamed::contract(crate = renamed)]
        pub trait Bare {
            /// Takes the context by its path.
            #[one_way]
            async fn put(
                &self,
                cx: &renamed::Context,
                n: u8,
            ) -> renamed::Result<(), renamed::Fault>;
        }
    }

    use wirecall::Fault;

    /// Has what lints warn of, and allows those lints.
    #[wirecall::contract]
    pub trait Legacy {
        /// Is deprecated.
        #[deprecated = "use `PlaceOrder`"]
        #[one_way]
        async fn old(&self) -> Result<(), Fault>;
        /// Is named as another language would name it.
        #[expect(non_snake_case)]
        #[one_way]
        async fn PlaceOrder(&self, orderId: u64, _spare: u8) -> Result<(), Fault>;
        /// Has the name of a method of `Clone`.
        #[one_way]
        async fn clone(&self, repository: String) -> Result<(), Fault>;
        #[expect(missing_docs)]
        async fn undocumented(&self) -> Result<u8, Fault>;
    }

    #[wirecall::contract]
    trait PrivateAndUnused {
        #[one_way]
        async fn put(&self, n: u8) -> Result<(), Fault>;
    }
}
