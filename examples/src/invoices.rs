//! A service for a partner who speaks SOAP. The `invoices` program serves it.

#![allow(missing_docs, reason = "the fields say what they are")]

use std::{collections::BTreeMap, fmt, sync::Mutex};

use serde::{Deserialize, Serialize};
use wirecall::{Fault, wcf::DataContract};

#[wirecall::contract(wcf, namespace = "http://billing.example/v1", version = "1")]
pub trait Invoices {
    /// Stores the invoice, and returns its number.
    async fn create(&self, invoice: Invoice) -> Result<i32, Fault>;
    #[two_way(fault = NoSuchInvoice)]
    async fn get(&self, number: i32) -> Result<Invoice, Fault>;
    /// The numbers of one customer's invoices, or of all invoices.
    async fn list(&self, customer: Option<String>) -> Result<Vec<i32>, Fault>;
    #[one_way]
    async fn mark_paid(&self, number: i32) -> Result<(), Fault>;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Billing")]
pub struct Invoice {
    pub customer: Customer,
    pub lines: Vec<Line>,
    pub note: Option<String>,
    pub status: Status,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Billing.Parties")]
pub struct Customer {
    pub name: String,
    pub discount: Option<i32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Billing")]
pub struct Line {
    pub item: String,
    pub cents: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Billing")]
pub enum Status {
    Open,
    Paid,
}

#[derive(Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Billing")]
pub struct NoSuchInvoice {
    pub number: i32,
}

impl fmt::Display for NoSuchInvoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "there is no invoice {}", self.number)
    }
}

impl std::error::Error for NoSuchInvoice {}

/// Keeps the invoices in memory.
#[derive(Debug, Default)]
pub struct Ledger(Mutex<BTreeMap<i32, Invoice>>);

impl Invoices for Ledger {
    async fn create(&self, invoice: Invoice) -> Result<i32, Fault> {
        let mut all = self.0.lock().unwrap();
        let number = i32::try_from(all.len() + 1)?;
        all.insert(number, invoice);
        Ok(number)
    }

    async fn get(&self, number: i32) -> Result<Invoice, Fault> {
        Ok(self.0.lock().unwrap().get(&number).ok_or(NoSuchInvoice { number })?.clone())
    }

    async fn list(&self, customer: Option<String>) -> Result<Vec<i32>, Fault> {
        let is_wanted =
            |it: &Invoice| customer.as_ref().is_none_or(|name| *name == it.customer.name);
        Ok(self.0.lock().unwrap().iter().filter(|it| is_wanted(it.1)).map(|it| *it.0).collect())
    }

    async fn mark_paid(&self, number: i32) -> Result<(), Fault> {
        self.0.lock().unwrap().entry(number).and_modify(|invoice| invoice.status = Status::Paid);
        Ok(())
    }
}
