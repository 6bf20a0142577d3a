# Stands in for `apache/kafka`, with its paths and variables. scripts/with-engine builds it.
ARG ROOT
FROM $ROOT
ENV PATH=/opt/java/bin:/usr/bin CLUSTER_ID=d2lyZWNhbGwtc3RhbmQtaW4
COPY java /opt/java
COPY jars /opt/kafka/libs
COPY kafka /opt/kafka/bin/
RUN cd /opt/kafka/bin && \
    for tool in configs topics; do ln -s kafka "kafka-$tool.sh"; done && \
    install -d -o nobody /opt/kafka/config /etc/kafka/docker /etc/kafka/secrets \
        /mnt/shared/config /var/lib/kafka/data && \
    cd /etc/kafka/docker && touch server.properties && \
    echo 'Configuration: {Loggers: {Root: {level: INFO}}}' | tee log4j2.yaml >tools-log4j2.yaml
VOLUME /etc/kafka/secrets /mnt/shared/config /var/lib/kafka/data
USER nobody
CMD ["/opt/kafka/bin/kafka"]
