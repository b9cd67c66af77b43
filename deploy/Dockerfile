# From the repository's root: docker build -f deploy/Dockerfile -t waypost .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE dbmate.yml ./
COPY api api
COPY db db
COPY glue glue
RUN python -m venv /opt/waypost && /opt/waypost/bin/pip install --no-cache-dir .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/waypost /opt/waypost
RUN useradd --system --create-home waypost
USER waypost
WORKDIR /home/waypost
ENV PATH=/opt/waypost/bin:$PATH WAYPOST_HOST=0.0.0.0
EXPOSE 8000
ENTRYPOINT ["waypost"]
CMD ["serve"]
