// A WCF client and service on Mono, over NetTcpBinding. tests/brokers/wcf/net_tcp.rs has the same
// contracts, and the same service.
//
//   call ADDRESS               calls ADDRESS/stock and ADDRESS/feed, and prints what it sees
//   serve ADDRESS stock|feed   serves that contract, and prints the notes that it gets
//
// An http address is served with BasicHttpBinding. Either then prints "done", and runs until it is stopped.

using System;
using System.Collections.Concurrent;
using System.Collections.Generic;
using System.Globalization;
using System.Linq;
using System.Runtime.Serialization;
using System.ServiceModel;
using System.Threading;

namespace Shop.Stock
{
    [DataContract]
    public class Item
    {
        [DataMember] public string Sku;
        [DataMember] public int Count;
        [DataMember] public List<string> Tags;
    }

    [DataContract]
    public class OutOfStock
    {
        [DataMember] public string Sku;
    }

    [ServiceContract(Namespace = "urn:shop")]
    public interface IStock
    {
        [OperationContract, FaultContract(typeof(OutOfStock))] Item Take(string sku, int count);
        [OperationContract] void Reset();
        [OperationContract(IsOneWay = true)] void Note(string text);
    }

    [ServiceContract(Namespace = "urn:shop", CallbackContract = typeof(IWatcher))]
    public interface IFeed
    {
        [OperationContract] int Watch(int count);
        [OperationContract(IsOneWay = true)] void Question(string text);
    }

    public interface IWatcher
    {
        [OperationContract(IsOneWay = true)] void Changed(int number);
        [OperationContract] string Ask(string text);
    }

    [ServiceBehavior(ConcurrencyMode = ConcurrencyMode.Multiple)]
    public class Store : IStock, IFeed
    {
        public Item Take(string sku, int count)
        {
            if (count > 9) {
                throw new FaultException<OutOfStock>(new OutOfStock { Sku = sku }, "too many");
            }
            return new Item { Sku = sku, Count = count, Tags = new List<string> { "new", "é<&" } };
        }

        public void Reset() { }

        public void Note(string text)
        {
            Console.WriteLine("note " + text);
        }

        public int Watch(int count)
        {
            var watcher = OperationContext.Current.GetCallbackChannel<IWatcher>();
            for (var number = 0; number < count; number++) {
                watcher.Changed(number);
            }
            return count;
        }

        public void Question(string text)
        {
            Note(OperationContext.Current.GetCallbackChannel<IWatcher>().Ask(text));
        }
    }

    public class Watcher : IWatcher
    {
        public readonly BlockingCollection<string> Heard = new BlockingCollection<string>();

        public void Changed(int number)
        {
            Heard.Add(number.ToString(CultureInfo.InvariantCulture));
        }

        public string Ask(string text)
        {
            Heard.Add(text);
            return text + " yes";
        }
    }

    public static class Duplex
    {
        static NetTcpBinding Binding()
        {
            return new NetTcpBinding(SecurityMode.None);
        }

        static void Call(string address)
        {
            var stocks = new ChannelFactory<IStock>(Binding(), address + "/stock");
            var stock = stocks.CreateChannel();
            foreach (var count in new[] { 2, 10, -1, 3 }) {
                try {
                    var item = stock.Take("tea", count);
                    Console.WriteLine("{0} {1} {2}", item.Sku, item.Count, string.Join(",", item.Tags));
                } catch (FaultException<OutOfStock> fault) {
                    Console.WriteLine("out of {0}: {1}", fault.Detail.Sku, fault.Reason);
                } catch (FaultException fault) {
                    Console.WriteLine("fault: {0}", fault.Reason.ToString().Split(';')[0]);
                }
            }
            stock.Note("from Mono");
            ((ICommunicationObject)stock).Close();
            stock = stocks.CreateChannel();
            stock.Reset();

            var watcher = new Watcher();
            var feed = new DuplexChannelFactory<IFeed>(
                new InstanceContext(watcher), Binding(), new EndpointAddress(address + "/feed")).CreateChannel();
            Console.WriteLine("watching {0}", feed.Watch(3));
            Console.WriteLine(string.Join(",", watcher.Heard.GetConsumingEnumerable().Take(3).OrderBy(each => each)));
            feed.Question("ready?");
            Console.WriteLine(watcher.Heard.Take());
            Console.WriteLine("watching {0}", feed.Watch(0));
        }

        public static void Main(string[] args)
        {
            if (args[0] == "call") {
                Call(args[1]);
            } else {
                var isHttp = args[1].StartsWith("http:", StringComparison.Ordinal);
                var binding = isHttp ? (System.ServiceModel.Channels.Binding)new BasicHttpBinding() : Binding();
                var host = new ServiceHost(typeof(Store));
                host.AddServiceEndpoint(args[2] == "feed" ? typeof(IFeed) : typeof(IStock), binding, args[1]);
                host.Open();
            }
            Console.WriteLine("done");
            Thread.Sleep(Timeout.Infinite);
        }
    }
}
