"""Calls every operation of the invoice example through zeep, and prints what it sees.

Its arguments are the WSDL's address and the name of a port.
"""

import sys
from typing import Any

import zeep


def main(wsdl: str, port: str) -> None:
    """Creates two invoices, pays one, and asks for a missing one."""
    connect: Any = zeep.Client
    service = connect(wsdl).bind("InvoicesService", port)
    lines = {"Line": [{"Item": "tea <&>", "Cents": 250}, {"Item": "cake", "Cents": 2**40}]}
    full = {"Customer": {"Name": "North", "Discount": 5}, "Lines": lines, "Note": "soon"}
    bare = {"Customer": {"Name": "South"}, "Lines": {"Line": lines["Line"][:1]}}
    numbers = [service.Create({**invoice, "Status": "Open"}) for invoice in (full, bare)]
    service.MarkPaid(numbers[0])
    seen = []
    for number in numbers:
        invoice = service.Get(number)
        items = ",".join(f"{line.Item}={line.Cents}" for line in invoice.Lines.Line)
        parts = [invoice.Customer.Name, invoice.Customer.Discount, invoice.Note, invoice.Status]
        seen.append("|".join("" if part is None else str(part) for part in [*parts, items]))
    seen += [",".join(map(str, service.List(customer))) for customer in (None, "South")]
    try:
        service.Get(9)
    except zeep.exceptions.Fault as fault:
        seen.append(f"{fault.message}: {fault.detail.findtext('{*}NoSuchInvoice/{*}Number')}")
    sys.stdout.write("".join(f"{line}\n" for line in seen))


if __name__ == "__main__":
    main(*sys.argv[1:])
