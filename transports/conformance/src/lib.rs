//! The suite that every wirecall queue transport passes.
