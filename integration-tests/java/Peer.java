import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.StringJoiner;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Future;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.NewTopic;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.clients.producer.RecordMetadata;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.header.Header;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/**
 * Kafka's own Java client, for the tests to exchange records with.
 *
 * <pre>
 * Peer BROKER OUTPUT create  TOPIC PARTITIONS
 * Peer BROKER OUTPUT produce TOPIC INPUT      reads RECORD lines, writes "PARTITION OFFSET" lines
 * Peer BROKER OUTPUT consume TOPIC COUNT      writes "PARTITION RECORD" lines
 * </pre>
 *
 * <p>A RECORD is a key, a value, and a name and a value for each header, with one space between
 * fields. A field is its bytes in hexadecimal, or "-" for null.
 */
final class Peer {
    private static final String NULL = "-";
    private static final HexFormat HEX = HexFormat.of();

    private final Map<String, Object> config;
    private final String topic;

    private Peer(String broker, String topic) {
        // The client's defaults stand, the partitioner among them.
        this.config = Map.of("bootstrap.servers", broker);
        this.topic = topic;
    }

    public static void main(String[] args)
            throws ExecutionException, InterruptedException, IOException {
        Peer peer = new Peer(args[0], args[3]);
        List<String> output = switch (args[2]) {
            case "create" -> peer.create(Integer.parseInt(args[4]));
            case "produce" -> peer.produce(Files.readAllLines(Path.of(args[4])));
            case "consume" -> peer.consume(Integer.parseInt(args[4]));
            default -> throw new IllegalArgumentException("no such command: " + args[2]);
        };
        Files.write(Path.of(args[1]), output);
    }

    private List<String> create(int partitions) throws ExecutionException, InterruptedException {
        try (Admin admin = Admin.create(config)) {
            admin.createTopics(List.of(new NewTopic(topic, partitions, (short) 1))).all().get();
        }
        return List.of();
    }

    private List<String> produce(List<String> records)
            throws ExecutionException, InterruptedException {
        ByteArraySerializer bytes = new ByteArraySerializer();
        List<Future<RecordMetadata>> sends = new ArrayList<>();
        try (KafkaProducer<byte[], byte[]> producer = new KafkaProducer<>(config, bytes, bytes)) {
            for (String record : records) {
                sends.add(producer.send(parse(record)));
            }
        }

        List<String> places = new ArrayList<>();
        for (Future<RecordMetadata> send : sends) {
            RecordMetadata sent = send.get();
            places.add(sent.partition() + " " + sent.offset());
        }
        return places;
    }

    /** Joins no group, and so commits nothing. It is for the caller to give up waiting. */
    private List<String> consume(int count) {
        ByteArrayDeserializer bytes = new ByteArrayDeserializer();
        List<String> records = new ArrayList<>();
        try (KafkaConsumer<byte[], byte[]> consumer = new KafkaConsumer<>(config, bytes, bytes)) {
            List<TopicPartition> partitions = consumer.partitionsFor(topic).stream()
                    .map(info -> new TopicPartition(topic, info.partition()))
                    .toList();
            if (partitions.isEmpty()) {
                throw new IllegalArgumentException("no such topic: " + topic);
            }
            consumer.assign(partitions);
            consumer.seekToBeginning(partitions);
            while (records.size() < count) {
                consumer.poll(Duration.ofSeconds(1)).forEach(record -> records.add(format(record)));
            }
        }
        return records.subList(0, count);
    }

    private ProducerRecord<byte[], byte[]> parse(String line) {
        String[] fields = line.split(" ", -1);
        ProducerRecord<byte[], byte[]> record =
                new ProducerRecord<>(topic, decode(fields[0]), decode(fields[1]));
        for (int i = 2; i < fields.length; i += 2) {
            String name = new String(decode(fields[i]), StandardCharsets.UTF_8);
            record.headers().add(name, decode(fields[i + 1]));
        }
        return record;
    }

    private static String format(ConsumerRecord<byte[], byte[]> record) {
        StringJoiner line = new StringJoiner(" ").add(Integer.toString(record.partition()));
        line.add(encode(record.key())).add(encode(record.value()));
        for (Header header : record.headers()) {
            line.add(encode(header.key().getBytes(StandardCharsets.UTF_8)));
            line.add(encode(header.value()));
        }
        return line.toString();
    }

    private static byte[] decode(String field) {
        return field.equals(NULL) ? null : HEX.parseHex(field);
    }

    private static String encode(byte[] bytes) {
        return bytes == null ? NULL : HEX.formatHex(bytes);
    }
}
