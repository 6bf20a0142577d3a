//! The RabbitMQ transport of wirecall.
