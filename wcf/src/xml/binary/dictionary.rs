//! The static dictionary: strings that both ends know by number. `dictionary.txt` is the table of
//! Microsoft's MC-NBFS as .NET has it. The string on line `n`, from 0, has the number `2n`.

use std::{collections::HashMap, sync::LazyLock};

use crate::xml::Result;

static STRINGS: LazyLock<Vec<&str>> =
    LazyLock::new(|| include_str!("dictionary.txt").lines().collect());

pub(super) fn string(number: usize) -> Result<&'static str> {
    let found = STRINGS.get(number / 2).filter(|_| number.is_multiple_of(2));
    found.copied().ok_or_else(|| format!("the dictionary has no string {number:#x}"))
}

/// Returns a string's number. Six strings are never written by number, since Mono's table differs
/// for them.
pub(super) fn number(string: &str) -> Option<usize> {
    static NUMBERS: LazyLock<HashMap<&str, usize>> = LazyLock::new(|| {
        let all = STRINGS.iter().copied().zip((0..).step_by(2));
        all.filter(|&(_, number)| number != 0x1A8 && number < 0x3C4).collect()
    });
    NUMBERS.get(string).copied()
}
