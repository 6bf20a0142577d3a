// Calls every operation of the invoice example at an address, and prints what it sees. It is
// compiled with the proxy that svcutil makes of that service's WSDL.

using System;
using System.Linq;
using System.ServiceModel;
using Billing;
using Billing.Parties;

public static class InvoiceCaller
{
    public static void Main(string[] args)
    {
        var client = new InvoicesClient(new BasicHttpBinding(), new EndpointAddress(args[0]));
        var tea = new Line { Item = "tea <&>", Cents = 250 };
        var numbers = new[] {
            client.Create(new Invoice {
                Customer = new Customer { Name = "North", Discount = 5 },
                Lines = new[] { tea, new Line { Item = "cake", Cents = 1L << 40 } },
                Note = "soon",
            }),
            client.Create(new Invoice { Customer = new Customer { Name = "South" }, Lines = new[] { tea } }),
        };
        client.MarkPaid(numbers[0]);
        foreach (var invoice in numbers.Select(client.Get)) {
            var items = string.Join(",", invoice.Lines.Select(line => line.Item + "=" + line.Cents));
            Console.WriteLine("{0}|{1}|{2}|{3}|{4}",
                invoice.Customer.Name, invoice.Customer.Discount, invoice.Note, invoice.Status, items);
        }
        Console.WriteLine(string.Join(",", client.List(null)));
        Console.WriteLine(string.Join(",", client.List("South")));
        try {
            client.Get(9);
        } catch (FaultException<NoSuchInvoice> fault) {
            Console.WriteLine("{0}: {1}", fault.Reason, fault.Detail.Number);
        }
    }
}
