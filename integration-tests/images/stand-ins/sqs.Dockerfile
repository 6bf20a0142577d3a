# Stands in for `ministackorg/ministack`, with its paths and variables. scripts/with-engine builds it.
ARG ROOT
FROM $ROOT
ENV PATH=/usr/local/bin:/usr/bin PYTHONPATH=/opt/ministack
COPY python /opt/ministack
RUN ln -s /usr/bin/python3 /usr/local/bin/python
USER nobody
ENTRYPOINT ["python", "-m", "ministack"]
