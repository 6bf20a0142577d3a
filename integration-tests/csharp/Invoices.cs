// Calls every operation of the invoice example at an address, and prints what it sees. It is
// compiled with the proxy that svcutil makes of that service's WSDL.

using System;
using System.Linq;
using System.Runtime.Serialization;
using System.ServiceModel;
using System.ServiceModel.Description;
using Billing;
using Billing.Parties;

// Mono's svcutil imports no faults, so this one is declared by hand and added to the proxy's contract.
[DataContract(Namespace = "http://schemas.datacontract.org/2004/07/Billing")]
public class NoSuchInvoice
{
    [DataMember] public int Number;
}

public static class InvoiceCaller
{
    public static void Main(string[] args)
    {
        var client = new InvoicesClient(new BasicHttpBinding(), new EndpointAddress(args[0]));
        var declared = new FaultDescription("http://billing.example/v1/IInvoices/GetNoSuchInvoiceFault") {
            DetailType = typeof(NoSuchInvoice),
            Name = "NoSuchInvoice",
            Namespace = "http://schemas.datacontract.org/2004/07/Billing",
        };
        client.Endpoint.Contract.Operations.Find("Get").Faults.Add(declared);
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
