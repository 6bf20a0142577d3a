//! What a test does to a node through `rabbitmqctl`.

use super::RabbitMq;
use super::config::MEMORY_LIMIT;

/// `list_queues` reports a quorum queue's counts as of its last tick, which is up to five seconds
/// old. This asks the queue itself.
const QUEUE_DEPTH: &str = r#"
    {ok, Queue} = rabbit_amqqueue:lookup(rabbit_misc:r(<<"/">>, queue, Name)),
    case amqqueue:get_type(Queue) of
        rabbit_quorum_queue ->
            {ok, Overview, _} = ra:consistent_query(
                amqqueue:get_pid(Queue), fun rabbit_fifo:overview/1),
            {maps:get(num_ready_messages, Overview), maps:get(num_checked_out, Overview)};
        rabbit_classic_queue ->
            Info = rabbit_amqqueue:info(Queue, [messages_ready, messages_unacknowledged]),
            list_to_tuple([Count || {_, Count} <- Info])
    end."#;

/// Prints a line for each queue that holds a message or cannot be queried.
const BACKLOG: &str = r#"
    Counts = fun
        (rabbit_quorum_queue, Queue) ->
            {ok, Overview, _} = ra:consistent_query(
                amqqueue:get_pid(Queue), fun rabbit_fifo:overview/1),
            [{Label, maps:get(Key, Overview)} || {Label, Key} <- [
                {ready, num_ready_messages},
                {unacknowledged, num_checked_out},
                {dead_letters_waiting, num_discarded},
                {dead_letters_unconfirmed, num_discard_checked_out}]];
        (rabbit_classic_queue, Queue) ->
            rabbit_amqqueue:info(Queue, [messages_ready, messages_unacknowledged]);
        (_, _) ->
            []
    end,
    [io:format("~ts: ~0p~n", [element(4, amqqueue:get_name(Queue)), Held])
        || Queue <- rabbit_amqqueue:list(),
           Held <- [catch [Pair || {_, N} = Pair <- Counts(amqqueue:get_type(Queue), Queue), N > 0]],
           Held =/= []],
    {dead_letter_workers, length(supervisor:which_children(rabbit_fifo_dlx_sup))}."#;

impl RabbitMq {
    /// Runs `rabbitmqctl --quiet` with `args`, and returns its output without the final newline.
    ///
    /// Each call starts an Erlang VM, which takes about a second.
    ///
    /// # Panics
    ///
    /// With the output, if the command fails.
    pub async fn ctl(&self, args: &[&str]) -> String {
        let mut ctl = self.node.spawn_ctl(&[&["--quiet"], args].concat());
        let status = ctl.wait().await;
        let output = ctl.output();
        assert!(status.success(), "rabbitmqctl {args:?} failed ({status}):\n{output}");
        output.trim_end().to_owned()
    }

    /// Raises the memory alarm, so that the node blocks each connection that publishes.
    pub async fn raise_memory_alarm(&self) {
        self.set_memory_limit("1").await;
    }

    /// Clears the memory alarm.
    pub async fn clear_memory_alarm(&self) {
        self.set_memory_limit(MEMORY_LIMIT).await;
    }

    /// The exact numbers of ready and of unacknowledged messages in a classic or quorum queue of
    /// the default virtual host.
    ///
    /// # Panics
    ///
    /// If there is no such queue.
    pub async fn queue_depth(&self, name: &str) -> (u64, u64) {
        // As a list of bytes the name needs no escaping, and the comment keeps a panic readable.
        let bytes = name.as_bytes();
        let program = format!("Name = list_to_binary({bytes:?}), % {name:?}{QUEUE_DEPTH}");
        let output = self.ctl(&["eval", &program]).await;
        parse_pair(&output).unwrap_or_else(|| panic!("the depth of {name:?} came back as {output}"))
    }

    /// Lists each classic or quorum queue that is not empty, for a failure message. The list
    /// includes messages that the broker is still dead-lettering, which no queue depth counts.
    pub async fn backlog(&self) -> String {
        self.ctl(&["eval", BACKLOG]).await
    }

    /// Makes the quorum queues declared so far safe from a [`kill`](Self::kill).
    ///
    /// RabbitMQ answers a declaration before its record of the queue is on disk. A quorum queue
    /// that is killed in its first moments comes back without a leader, and refuses to work.
    pub async fn flush_declarations(&self) {
        self.ctl(&["eval", "[dets:sync(Table) || Table <- dets:all()]."]).await;
    }

    async fn set_memory_limit(&self, limit: &str) {
        self.assert_private();
        // The node compares its memory use with the new limit before it answers.
        self.ctl(&["set_vm_memory_high_watermark", "absolute", limit]).await;
    }
}

/// Parses an Erlang tuple such as `{3,1}`.
fn parse_pair(term: &str) -> Option<(u64, u64)> {
    let (first, second) = term.strip_prefix('{')?.strip_suffix('}')?.split_once(',')?;
    Some((first.parse().ok()?, second.parse().ok()?))
}
