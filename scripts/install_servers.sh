#!/usr/bin/env bash
# Fetches Apache Kafka, node-opcua and axe-core into .servers, where the tests find them. Needs Java 17, Maven and npm.
set -euo pipefail
cd "$(dirname "$0")/.."
servers="${TROUGHWATCH_TEST_SERVERS:-$PWD/.servers}"

mvn -q -B -f tests/support/servers/pom.xml -DoutputDirectory="$servers/kafka" \
  org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies
npm install --prefix "$servers" --no-audit --no-fund --no-package-lock node-opcua@2.182 axe-core@4
