# Stands in for `rabbitmq`, with its paths and variables. scripts/with-engine builds it.
ARG ROOT
FROM $ROOT
ENV PATH=/usr/lib/rabbitmq/bin:/usr/sbin:/usr/bin HOME=/var/lib/rabbitmq LANG=C.UTF-8
RUN mkdir -p /etc/rabbitmq/conf.d && cd /etc/rabbitmq && \
    echo '[rabbitmq_prometheus].' >enabled_plugins && \
    printf '%s\n' 'loopback_users.guest = false' 'log.console = true' \
        'management_agent.disable_metrics_collector = true' >conf.d/10-defaults.conf
VOLUME /var/lib/rabbitmq
USER rabbitmq
CMD ["rabbitmq-server"]
