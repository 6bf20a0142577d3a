// A WCF peer on Mono. All names, order and bytes come from .NET's contract description, serializer
// and encoders. tests/brokers/wcf/shop.rs has the same contract and the same calls.
//
//   write FORM FOLDER      writes each call to FOLDER/0, FOLDER/1, ..
//   read FORM FOLDER       reads them from there, and fails unless each has the expected values
//   time FORM FILE COUNT   reads one call so often, and prints the seconds that it took
//
// FORM is text, binary, utf-16 or soap-1.1.

using System;
using System.Collections.Generic;
using System.Diagnostics;
using System.Globalization;
using System.IO;
using System.Linq;
using System.Runtime.Serialization;
using System.ServiceModel;
using System.ServiceModel.Channels;
using System.ServiceModel.Description;
using System.Text;
using System.Xml;

namespace Shop.Orders
{
    public enum Priority { Low, VeryHigh }

    [Flags]
    public enum Handling { None = 0, Fragile = 1, KeepCold = 2 }

    [DataContract]
    public class Line
    {
        [DataMember] public string Sku;
        [DataMember] public int Quantity;
        [DataMember] public decimal UnitPrice;
    }

    [DataContract, KnownType(typeof(Card))]
    public class Payment
    {
        [DataMember] public decimal Total;
    }

    [DataContract(Namespace = "urn:shop:cards")]
    public class Card : Payment
    {
        [DataMember] public string Ending;
    }

    [DataContract(IsReference = true)]
    public class Address
    {
        [DataMember] public string City;
    }

    [DataContract]
    public class Order
    {
        [DataMember(Order = 2)] public Guid Id;
        [DataMember(Order = 1)] public string Note;
        [DataMember(Name = "qty")] public ulong Count;
        [DataMember] public DateTime Placed;
        [DataMember] public DateTimeOffset Due;
        [DataMember] public TimeSpan Window;
        [DataMember] public byte[] Signature;
        [DataMember] public double[] Weights;
        [DataMember] public List<Line> Lines;
        [DataMember] public List<Priority?> History;
        [DataMember] public Dictionary<string, Line> Gifts;
        [DataMember] public Dictionary<Priority, int?> Days;
        [DataMember] public Handling Handling;
        [DataMember] public Payment[] Payments;
        [DataMember] public object Extra;
        [DataMember] public int? Discount;
    }

    [MessageContract(WrapperName = "Refund")]
    public class RefundRequest
    {
        [MessageHeader(Namespace = "urn:shop:headers", MustUnderstand = true)] public string Tenant;
        [MessageBodyMember(Order = 1)] public string Reason;
        [MessageBodyMember(Order = 2)] public decimal Amount;
    }

    [ServiceContract(Namespace = "http://shop.example/v1")]
    public interface IOrders
    {
        [OperationContract(IsOneWay = true)] void Place(Order order);
        [OperationContract(IsOneWay = true)] void Cancel(long orderId, string reason);
        [OperationContract(IsOneWay = true, Name = "Ship", Action = "urn:ship")] void Send(Address[] to, Address[] bill);
        [OperationContract(IsOneWay = true)] void Refund(RefundRequest request);
        [OperationContract(IsOneWay = true)] void Import(List<Line> lines);
    }

    public static class Peer
    {
        static readonly ContractDescription Contract = ContractDescription.GetContract(typeof(IOrders));
        static readonly Dictionary<MessagePartDescription, DataContractSerializer> Serializers =
            new Dictionary<MessagePartDescription, DataContractSerializer>();

        // Rust reads a reference as a copy, and so writes copies.
        static Address[] Twice(string city, bool shared)
        {
            var first = new Address { City = city };
            return new[] { first, shared ? first : new Address { City = city } };
        }

        static KeyValuePair<string, object[]>[] Calls(bool shared)
        {
            var tea = new Line { Sku = "tea", Quantity = -2, UnitPrice = 12.50m };
            var order = new Order {
                Id = new Guid("00112233-4455-6677-8899-aabbccddeeff"),
                Note = " <&>\"\n\t\u0001é😀 ",
                Count = ulong.MaxValue,
                Placed = new DateTime(2024, 1, 2, 3, 4, 5, DateTimeKind.Utc).AddTicks(1234567),
                Due = new DateTimeOffset(2024, 1, 2, 3, 4, 5, TimeSpan.FromMinutes(-210)),
                Window = -new TimeSpan(1, 2, 3, 4, 500),
                Signature = Enumerable.Range(0, 5000).Select(n => (byte)n).ToArray(),
                Weights = new[] { 0.1, 1.5, 1e21, double.NegativeInfinity },
                Lines = new List<Line> { tea, null },
                History = new List<Priority?> { Priority.VeryHigh, null },
                Gifts = new Dictionary<string, Line> { { "first", tea } },
                Days = new Dictionary<Priority, int?> { { Priority.Low, 7 }, { Priority.VeryHigh, null } },
                Handling = Handling.Fragile | Handling.KeepCold,
                Payments = new[] { new Payment { Total = 1m }, new Card { Total = -0.001m, Ending = "42" } },
                Extra = 5L,
            };
            return new[] {
                Call("Place", order),
                Call("Cancel", 5000000000L, null),
                Call("Ship", Twice("Oslo", shared), Twice("Lima", shared)),
                Call("Refund", new RefundRequest { Tenant = "north", Reason = "late", Amount = 3.10m }),
                Call("Import", new List<Line>()),
            };
        }

        static KeyValuePair<string, object[]> Call(string name, params object[] arguments)
        {
            return new KeyValuePair<string, object[]>(name, arguments);
        }

        static MessageEncoder Encoder(string form)
        {
            if (form == "binary") {
                return new BinaryMessageEncodingBindingElement().CreateMessageEncoderFactory().Encoder;
            }
            var version = form == "soap-1.1" ? MessageVersion.Soap11WSAddressing10 : MessageVersion.Default;
            var encoding = form == "utf-16" ? Encoding.Unicode : new UTF8Encoding(false);
            return new TextMessageEncodingBindingElement(version, encoding).CreateMessageEncoderFactory().Encoder;
        }

        static DataContractSerializer Serializer(MessagePartDescription part)
        {
            if (!Serializers.ContainsKey(part)) {
                Serializers[part] = new DataContractSerializer(
                    part.Type, part.Name, part.Namespace, null, int.MaxValue, false, false, null);
            }
            return Serializers[part];
        }

        static TypedMessageConverter Converter(MessageDescription request)
        {
            return TypedMessageConverter.Create(request.MessageType, request.Action, Contract.Namespace);
        }

        sealed class Parameters : BodyWriter
        {
            public MessageBodyDescription Body;
            public object[] Arguments;

            public Parameters() : base(true) { }

            protected override void OnWriteBodyContents(XmlDictionaryWriter writer)
            {
                writer.WriteStartElement(Body.WrapperName, Body.WrapperNamespace);
                for (var index = 0; index < Arguments.Length; index++) {
                    Serializer(Body.Parts[index]).WriteObject(writer, Arguments[index]);
                }
                writer.WriteEndElement();
            }
        }

        static byte[] Encode(MessageEncoder encoder, string operation, object[] arguments)
        {
            var request = Contract.Operations.Find(operation).Messages[0];
            var message = request.MessageType != null
                ? Converter(request).ToMessage(arguments[0], encoder.MessageVersion)
                : Message.CreateMessage(encoder.MessageVersion, request.Action,
                    new Parameters { Body = request.Body, Arguments = arguments });
            message.Headers.To = new Uri("soap.amqp://localhost/amq.direct/orders#orders");
            var stream = new MemoryStream();
            encoder.WriteMessage(message, stream);
            return stream.ToArray();
        }

        // As WCF's formatter does: a parameter that is not next in line is left at null.
        static KeyValuePair<string, object[]> Decode(MessageEncoder encoder, byte[] bytes)
        {
            var message = encoder.ReadMessage(new MemoryStream(bytes), int.MaxValue);
            var operation = Contract.Operations.Single(each => each.Messages[0].Action == message.Headers.Action);
            var request = operation.Messages[0];
            if (request.MessageType != null) {
                return Call(operation.Name, Converter(request).FromMessage(message));
            }
            var reader = message.GetReaderAtBodyContents();
            reader.ReadStartElement(request.Body.WrapperName, request.Body.WrapperNamespace);
            var serializers = request.Body.Parts.Select(Serializer);
            return Call(operation.Name, serializers.Select(each => each.IsStartObject(reader) ? each.ReadObject(reader) : null).ToArray());
        }

        static string Show(KeyValuePair<string, object[]> call)
        {
            var stream = new MemoryStream();
            foreach (var argument in call.Value) {
                new DataContractSerializer(argument == null ? typeof(object) : argument.GetType()).WriteObject(stream, argument);
            }
            return call.Key + " " + Encoding.UTF8.GetString(stream.ToArray());
        }

        static double Time(MessageEncoder encoder, byte[] bytes, int count)
        {
            var watch = Stopwatch.StartNew();
            for (var done = 0; done < count; done++) {
                Decode(encoder, bytes);
            }
            return watch.Elapsed.TotalSeconds;
        }

        public static int Main(string[] args)
        {
            var encoder = Encoder(args[1]);
            if (args[0] == "time") {
                var bytes = File.ReadAllBytes(args[2]);
                var count = int.Parse(args[3]);
                Time(encoder, bytes, count / 5 + 1);
                Console.WriteLine(Time(encoder, bytes, count).ToString(CultureInfo.InvariantCulture));
                return 0;
            }
            var calls = Calls(args[0] == "write");
            for (var index = 0; index < calls.Length; index++) {
                var path = Path.Combine(args[2], index.ToString());
                if (args[0] == "write") {
                    File.WriteAllBytes(path, Encode(encoder, calls[index].Key, calls[index].Value));
                    continue;
                }
                var read = Show(Decode(encoder, File.ReadAllBytes(path)));
                if (read != Show(calls[index])) {
                    Console.WriteLine("expected {0}\nbut read {1}", Show(calls[index]), read);
                    return 1;
                }
            }
            return 0;
        }
    }
}
