//! Parking blocked keys, and the operator's commands for them.
