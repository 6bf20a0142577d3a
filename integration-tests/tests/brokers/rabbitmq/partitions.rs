//! A queue with `partitions`, which several workers share in key order.
